"""A fingerprint of the samples, which tells a recording and its copies from all others.

For each channel it has the signs of a few Fourier coefficients, in a few short windows. Another
format, unit, reference or rate leaves them as they are, and so does a zero-phase filter in its
passband. The signs of another recording agree by chance alone.
"""

import hashlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gpubad._backend import to_numpy
from gpubad._backend.threads import thread_pool
from gpubad._engine.outcome import Outcome
from gpubad._engine.recording import Recording, Source
from gpubad._input.companions import recording_digest

_WINDOWS, _SECONDS, _LONGEST = 8, 0.5, 2048
# In a window, so from 4 to 32 Hz.
_CYCLES = np.arange(2, 17, 2)
# Of the signs that are positive in either recording, the share that is in both: a third by chance.
_AGREES = 0.55


def fingerprint(recording: Recording) -> list[str]:
    """Empty for the channels that are not judged."""
    rows = np.setdiff1d(np.arange(len(recording.ch_names)), list(recording.left_out))
    signs = _signs(recording.source, recording.sfreq, rows, recording.ch_types)
    by_row = dict(zip(rows.tolist(), np.packbits(signs, axis=-1), strict=True))
    return [bytes(by_row.get(row, b"")).hex() for row in range(len(recording.ch_names))]


def identity(recording: Recording) -> str:
    """What its outputs remember of an input, to know it again."""
    if recording.name is not None:
        return recording_digest(Path(recording.name))
    return hashlib.sha256("".join(fingerprint(recording)).encode()).hexdigest()[:24]


def other_channels(result: Outcome, source: Source) -> list[int]:
    """The rows whose samples in `source` are not those that were judged."""
    rows, both, either = _compare(result, source)
    return list(rows[both.sum(axis=1) < _AGREES * either.sum(axis=1)].tolist())


def shares_no_band(result: Outcome, source: Source) -> bool:
    """Whether `source` cannot be a filtered copy of what was judged."""
    _, both, either = _compare(result, source)
    return bool((both.sum(axis=0) < _AGREES * either.sum(axis=0)).all())


def _compare(result: Outcome, source: Source) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows with a fingerprint, and by frequency the signs positive in both; in either."""
    stored = result.fingerprint or []
    rows = np.flatnonzero(list(map(len, stored)))
    packed = np.frombuffer(bytes.fromhex("".join(stored)), np.uint8)
    theirs = np.unpackbits(packed).reshape(-1, len(_CYCLES), 2 * _WINDOWS)
    sfreq = result.sfreq * source.shape[2] / result.n_samples
    ours = _signs(source, sfreq, rows, result.ch_types) if len(rows) else theirs
    return rows, (ours & theirs).sum(axis=2), (ours | theirs).sum(axis=2)


@thread_pool(alone=True)  # or BLAS's threads would spin on, and slow down the next detection
def _signs(source: Source, sfreq: float, rows: np.ndarray, types: Sequence[str]) -> np.ndarray:
    """(rows, frequencies, cosine and sine of each window)"""
    total = source.shape[2]
    length = min(total, round(_SECONDS * sfreq), _LONGEST)
    phase = 2 * np.pi * np.arange(length) / length
    waves = np.hstack([wave(np.outer(phase, _CYCLES)) for wave in (np.cos, np.sin)])
    waves *= (1 - np.cos(phase))[:, None]
    coefficients = np.empty((len(rows), _WINDOWS, waves.shape[1]))
    with np.errstate(all="ignore"):  # a sample may be anything
        for window in range(_WINDOWS):
            start = round((total - length) * (window + 0.5) / _WINDOWS)
            x = to_numpy(source.read(rows, start, start + length))[0]
            coefficients[:, window] = np.subtract(x, x[:, :1], dtype=float) @ waves
        coefficients[~np.isfinite(coefficients)] = 0
        kinds = np.array(types)[rows]
        for kind in set(kinds.tolist()):
            if np.sum(kinds == kind) > 2:  # what they have in common depends on the reference
                coefficients[kinds == kind] -= np.median(coefficients[kinds == kind], axis=0)
    return (coefficients > 0).reshape(len(rows), 2 * _WINDOWS, len(_CYCLES)).swapaxes(1, 2)
