"""Precision and recall on injected faults: ``python -m benchmarks.accuracy``."""
