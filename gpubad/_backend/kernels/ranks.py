"""Where a quantile lies among sorted samples."""


def quantile_position(n: int, q: float) -> float:
    """MATLAB's rule, which is NumPy's ``hazen``."""
    return min(max(n * q - 0.5, 0.0), n - 1.0)


def quartile_ranks(n: int) -> tuple[list[int], list[float]]:
    """For the three quartiles: the rank at or under each, and the way from it to the next."""
    positions = [quantile_position(n, q) for q in (0.25, 0.5, 0.75)]
    return [int(position) for position in positions], [position % 1 for position in positions]
