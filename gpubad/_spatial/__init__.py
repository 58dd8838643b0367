"""Sensor geometry: neighbours, splines, clustering and repair plans."""
