"""Text files: decoding them, and tables of samples and of positions."""
