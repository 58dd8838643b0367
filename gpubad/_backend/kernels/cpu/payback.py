"""Decides when the CPU kernels are worth what it takes to load them: all at once, and for good."""

# Loading them takes a few tenths of a second, which they make up for over this many samples.
_REPAYS = 10_000_000
_samples_seen = 0


def repays(samples: int) -> bool:
    """With one more job of that many samples in this process."""
    global _samples_seen
    _samples_seen += samples
    return _samples_seen >= _REPAYS
