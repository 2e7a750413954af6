# The detector is given the true channel.
