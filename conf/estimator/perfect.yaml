# The detector is given the true channel.
name: perfect
