"""Gives recordings from different caps the same rows."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gpubad._common.checks import listing
from gpubad._engine.recording import Recording
from gpubad._input.assemble import load_channels
from gpubad._input.description import Description
from gpubad._input.positions import NothingPlaced, no_positions
from gpubad._spatial.derivations import channel_keys, rows_of
from gpubad._spatial.geometry import is_placed

# Rates that come from timestamps differ this much between recordings of one device.
_SAME_RATE = 2e-3
_CHOOSE = "Pass channels= with the names that every item is to have."


def is_named(recording: Recording) -> bool:
    return recording.ch_names != [str(row) for row in range(len(recording.ch_names))]


class Rows:
    """The channels of every item, matched by site, and their one sampling rate."""

    def __init__(self, channels: Sequence[str] | None) -> None:
        self.chosen = channels is not None
        self.names: list[str] = [] if channels is None else _checked(channels)
        self.keys = channel_keys(self.names)
        self.positions = no_positions(len(self.names))
        self._sfreq: float | None = None

    def settle(self, recordings: Iterable[Recording]) -> None:
        """Without chosen channels, the rows are all that these recordings have."""
        smallest = (np.inf, 0)
        for index, recording in enumerate(recordings):
            self._check_rate(index, recording)
            keys = channel_keys(recording.ch_names)
            if not self.chosen and (is_named(recording) or not index):
                known = set(self.keys)
                new = [row for row, key in enumerate(keys) if key not in known]
                self.names += [recording.ch_names[row] for row in new]
                self.keys += [keys[row] for row in new]
                self.positions = np.vstack([self.positions, no_positions(len(new))])
                smallest = min(smallest, (len(keys), index))
            at = rows_of(self.keys, keys)
            wanted = ~is_placed(self.positions) & (at >= 0)
            self.positions[wanted] = recording.positions[at[wanted]]
        if 2 * smallest[0] <= len(self.keys):
            raise ValueError(
                f"Recording {smallest[1]} has only {smallest[0]} of the {len(self.keys)} channels "
                f"that the recordings name, so they come from different caps. {_CHOOSE}"
            )

    def of(self, index: int, recording: Recording) -> np.ndarray:
        """For each row of an item the recording's, or -1 where it has none."""
        self._check_rate(index, recording)
        names, keys = recording.ch_names, channel_keys(recording.ch_names)
        if not self.chosen and not is_named(recording):
            return np.arange(len(names))
        at = rows_of(self.keys, keys)
        if self.chosen and at.max() < 0:
            raise ValueError(
                f"Recording {index} ({listing(names, 4)}) has none of the channels "
                f"{listing(self.names, 4)}. Rename its channels, or for an array pass ch_names=."
            )
        if not self.chosen and np.sum(at >= 0) < len(names):
            extra = listing(name for row, name in enumerate(names) if row not in at)
            raise ValueError(
                f"Recording {index} has channels that the first lacks: {extra}. {_CHOOSE}"
            )
        return at

    def completed(self, positions: Any) -> np.ndarray:
        """The positions, with what no recording has from `positions` or the standard names."""
        if is_placed(self.positions).all() or not self.chosen:
            return self.positions.copy()
        by_name = None if hasattr(positions, "shape") or isinstance(positions, list) else positions
        said = Description(positions=by_name, ch_names=self.names)
        try:
            spare = load_channels(None, said).positions
        except NothingPlaced:
            spare = self.positions
        return np.where(is_placed(self.positions)[:, None], self.positions, spare)

    def _check_rate(self, index: int, recording: Recording) -> None:
        self._sfreq = self._sfreq or recording.sfreq
        if not np.isclose(recording.sfreq, self._sfreq, rtol=_SAME_RATE):
            raise ValueError(
                f"Recording {index} is sampled at {recording.sfreq:g} Hz, and the first at "
                f"{self._sfreq:g} Hz. Resample them to one rate."
            )


def _checked(channels: Sequence[str]) -> list[str]:
    names = [] if isinstance(channels, str) else list(channels)
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(
            f"channels must be a list of names, such as ['C3', 'Cz'], got {channels!r}."
        )
    sites = Counter(channel_keys([name])[0] for name in names)
    if twice := [name for name in names if sites[channel_keys([name])[0]] > 1]:
        raise ValueError(f"channels names a site twice: {listing(twice)}. Name each once.")
    return [str(name) for name in names]
