"""Errors, limits, argument checks and safe writing, for every layer."""
