"""Turns arrays, MNE objects and files into one `Recording`."""
