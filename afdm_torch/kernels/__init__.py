"""Compiled CPU kernels. Internal: reached through operators and detectors."""
