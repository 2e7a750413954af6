"""Detectors, one algorithm to a file."""
