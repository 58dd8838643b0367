"""The remedies that put a channel right from its own samples."""
