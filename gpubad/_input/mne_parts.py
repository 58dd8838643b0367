"""Mends the readers of MNE for which a part of a file is not that part of the whole."""

import copy
import itertools
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np

from gpubad._input.edf.signals import Signals
from gpubad._input.quiet import quiet
from gpubad._input.rates import OneRate, holds_codes

Ranges = list[tuple[int, int]]


def _by_data_block(parsed: Mapping[str, Any], start: int, stop: int) -> Ranges:
    ends = np.cumsum(
        [own["n_samples"] for own in parsed["header"]["controlblocks"][0]["datablocks"]]
    )
    return list(itertools.pairwise([start, *ends[(ends > start) & (ends < stop)].tolist(), stop]))


def _past_block_edges(parsed: Mapping[str, Any], start: int, stop: int) -> Ranges:
    firsts = np.asarray(parsed["timestamp"])
    return [(start - (start in firsts + parsed["nb_data_points"]), stop + (stop in firsts))]


# The reads that are right, and cover a range. Neuroscan and Neuroelectrics must begin where a
# chunk of the file does, Nihon Kohden must stay in one block, and Blackrock must not touch one.
_SAFE_READS: dict[str, Callable[[Mapping[str, Any], int, int], Ranges]] = {
    "RawCNT": lambda parsed, start, stop: [(start - start % parsed["channel_offset"], stop)],
    "RawNedf": lambda parsed, start, stop: [(start - start % 5, stop)],
    "RawNihon": _by_data_block,
    "RawNSX": _past_block_edges,
}


def _has_several_rates(raw: Any) -> bool:
    """MNE resamples the slower signals of EDF, BDF and GDF as if each read were the whole."""
    return any(
        "max_samp" in parsed and (parsed["n_samps"][parsed["sel"]] != parsed["max_samp"]).any()
        for parsed in raw._raw_extras
    )


def exact_in_parts(raw: Any) -> Any:
    """An unloaded Raw, or a twin of it that can be read in parts."""
    if type(raw).__name__ not in _SAFE_READS and not _has_several_rates(raw):
        return raw
    twin = copy.copy(raw)
    twin.__class__ = _mended(raw.__class__)
    return twin


@quiet()
def loaded_copy(inst: Any) -> Any:
    """Of a Raw or Epochs. A Raw that was cropped before it was loaded is a part, too."""
    out = inst.copy()
    if hasattr(out, "n_times") and not out.preload:
        whole = sum(parsed.get("nsamples", 0) for parsed in out._raw_extras) == out.n_times
        out = out if whole else exact_in_parts(out)
    out.load_data().__class__ = type(inst)
    return out


@cache
def _mended(reader: Any) -> Any:
    safe_reads = _SAFE_READS.get(reader.__name__)

    class Mended(reader):
        def _read_segment_file(
            self, data: np.ndarray, idx: Any, fi: int, start: int, stop: int, cals: Any, mult: Any
        ) -> None:
            parsed = self._raw_extras[fi]
            if safe_reads is None:
                values = _resampled(self._filenames[fi], parsed, idx, start, stop)
                data[:] = values * cals if mult is None else mult @ values
                return
            for first, last in safe_reads(parsed, start, stop):
                part = np.zeros((len(data), last - first))
                reader._read_segment_file(self, part, idx, fi, first, last, cals, mult)
                low, high = max(first, start), min(last, stop)
                data[:, low - start : high - start] = part[:, low - first : high - first]

    return Mended


def _resampled(path: Any, parsed: Mapping[str, Any], idx: Any, start: int, stop: int) -> np.ndarray:
    signals, names = Signals.of(path, parsed), parsed["ch_names"]
    types = ["stim" if row in parsed["stim_channel_idxs"] else "" for row in range(len(names))]
    source = OneRate(signals, int(parsed["max_samp"]), holds_codes(names, types), np.zeros(1, int))
    return np.asarray(source.read(np.arange(len(names))[idx], start, stop)[0])
