"""Decides what a repair does to each channel. Nothing here changes a sample of its output."""
