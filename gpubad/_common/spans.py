"""Half-open ranges of time: in samples as (n, 2) integer arrays, and in words."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np


def merge_spans(spans: np.ndarray) -> np.ndarray:
    """Sort the ranges and fuse those that touch or overlap."""
    spans = np.reshape(spans, (-1, 2))
    if len(spans) == 0:
        return spans
    spans = spans[np.argsort(spans[:, 0], kind="stable")]
    reach = np.maximum.accumulate(spans[:, 1])
    is_edge = np.ones(len(spans) + 1, bool)
    is_edge[1:-1] = spans[1:, 0] > reach[:-1]
    merged = spans[is_edge[:-1]]
    merged[:, 1] = reach[is_edge[1:]]
    return merged


def spans_by_row(stretches: Iterable[Sequence[int]]) -> dict[int, np.ndarray]:
    """Each row's merged ranges, from (row, start, stop)."""
    found: dict[int, list[tuple[int, int]]] = {}
    for row, start, stop in stretches:
        found.setdefault(row, []).append((start, stop))
    return {row: merge_spans(np.array(own)) for row, own in found.items()}


def remaining_spans(total: int, removed: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """What is left of ``[0, total)`` without `removed`, split at each of `cuts`."""
    removed = merge_spans(np.clip(removed, 0, total))
    edges = np.unique(np.r_[0, total, removed.ravel(), np.clip(cuts, 0, total)]).astype(np.int64)
    outside = np.searchsorted(removed.ravel(), edges[:-1], side="right") % 2 == 0
    return np.column_stack([edges[:-1], edges[1:]])[outside]


def spans_without(spans: np.ndarray, removed: np.ndarray, total: int) -> np.ndarray:
    """The parts of `spans` within ``[0, total)`` that are not `removed`."""
    none = np.empty(0, np.int64)
    return remaining_spans(total, np.vstack([remaining_spans(total, spans, none), removed]), none)


def in_samples(seconds: Sequence[Sequence[float]], sfreq: float) -> np.ndarray:
    return np.round(np.reshape(seconds, (-1, 2)) * sfreq).astype(np.int64)


def epochs_touched(spans: np.ndarray, length: int) -> list[int]:
    """The numbers of the epochs, laid end to end, that the ranges reach into."""
    return sorted({n for a, b in spans.tolist() for n in range(a // length, -(-b // length))})


def times_in_words(spans: Sequence[tuple[float, float]], most: int = 3) -> str:
    """Such as "at 5-7, 15-16 s"."""
    words = [f"{start:.0f}-{max(stop, start + 1):.0f}" for start, stop in spans[:most]]
    rest = len(spans) - most
    more = "" if rest <= 0 else " and once more" if rest == 1 else f" and {rest} more times"
    return f"at {', '.join(words)} s{more}"


def pieces(start: int, stop: int, step: int) -> list[slice]:
    """Split a range into equal parts of at most `step`, and at least 1."""
    count = -(-(stop - start) // max(1, step))
    edges = [start + (stop - start) * part // count for part in range(count + 1)] if count else []
    return [slice(*pair) for pair in pairwise(edges)]
