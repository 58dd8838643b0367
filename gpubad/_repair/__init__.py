"""Clustering, repair plans and their settings, interpolation, and the robust reference."""
