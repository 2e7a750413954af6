"""From bytes to samples and back. `modem.py` joins the parts, and docs/packets.md is the format."""
