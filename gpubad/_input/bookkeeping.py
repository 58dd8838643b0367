"""Tells counters, flags and status channels from electrodes by their samples."""

import numpy as np

from gpubad._engine.recording import Source

# A first look takes this many samples. Only channels that then seem odd are read further.
_GLANCE, _LOOK = 512, 2**18
# A counter takes the same step this often, to within this share; in between it wraps around.
_EVEN, _SAME_STEP = 0.85, 0.05
# A status has at most this many values, and keeps each for twenty samples or more on average.
# The last bits of a dead input have few values too, but they flicker.
_FEW_VALUES, _RARELY = 16, 0.05
# A dead input too may jump once or twice, where runs are joined.
_FEWEST_CHANGES = 3
# Its values are whole multiples of their smallest gap, unlike the two rails of an amplifier.
_WHOLE = 0.05


def kinds_by_samples(source: Source, rows: list[int]) -> dict[int, str]:
    """The "counter", "status" and "constant" channels among `rows`."""
    if not rows or source.shape[2] < 2 * _FEW_VALUES:
        return {}
    glance = _read(source, rows, _GLANCE)
    counting = _counts(glance)
    kinds = {row: "counter" for row, counts in zip(rows, counting, strict=True) if counts}
    steady = np.mean(glance[:, 1:] != glance[:, :-1], axis=1) < 2 * _RARELY
    suspects = [row for row, odd in zip(rows, steady, strict=True) if odd]
    for row in suspects:
        if kind := _few_valued(_read(source, [row], _LOOK)[0]):
            kinds[row] = kind
    return kinds


def _read(source: Source, rows: list[int], count: int) -> np.ndarray:
    samples = source.read(np.array(rows), 0, min(count, source.shape[2]))[0]
    with np.errstate(all="ignore"):
        return np.where(np.isfinite(samples), samples, np.nan).astype(float)


def _counts(samples: np.ndarray) -> np.ndarray:
    steps = np.nan_to_num(np.diff(samples, axis=1))
    usual = np.median(steps, axis=1, keepdims=True)
    even = np.mean(np.abs(steps - usual) <= _SAME_STEP * usual, axis=1) > _EVEN
    return np.asarray(even & (usual[:, 0] > 0))


def _few_valued(samples: np.ndarray) -> str | None:
    values, changes = np.unique(samples), np.diff(samples)
    if np.isnan(values).any():
        return None
    if len(values) == 1:
        return "constant"
    if np.mean(changes != 0) >= _RARELY or np.count_nonzero(changes) < _FEWEST_CHANGES:
        return None
    if len(values) > _FEW_VALUES:  # of packets or seconds
        return "counter" if np.all(changes >= 0) else None
    multiples = values / np.diff(values).min()
    whole = np.all(np.abs(multiples - np.round(multiples)) < _WHOLE) and multiples[0] > -_WHOLE
    return "status" if whole else None
