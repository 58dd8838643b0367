"""Decides when each CPU kernel is worth what it takes to load it. From then on it stays in use."""

# Loading them takes a few tenths of a second, which they make up for over this many samples.
_REPAYS = 10_000_000
# These do far more with each sample, and each loads alone.
_SOONER = {"consensus": 500_000, "convolve": 2_000_000, "spreads": 2_000_000}
_samples_seen = 0


def count(samples: int) -> int:
    """All that this process has been given, with one more job of that many samples."""
    global _samples_seen
    _samples_seen += samples
    return _samples_seen


def repays(primitive: str, samples: float) -> bool:
    return samples >= _SOONER.get(primitive, _REPAYS)
