"""What becomes of trigger channels between MNE's reading of EDF and BDF and their 16 or 24 bits."""

from dataclasses import replace

import numpy as np

from gpubad._common.spans import pieces
from gpubad._input.edf.signals import TRIGGER_BITS
from gpubad._input.rates import OneRate
from gpubad._output.repaired import Repaired
from gpubad._output.rounding import Survey, about
from gpubad._output.tracks import BLOCK, Track

#: MNE takes a channel of such a name for triggers.
MNE_NAMES = ("status", "trigger")
# The lines of a BioSemi's trigger port. Above them it reports its own state.
_PORT = 2**16 - 1


def cut_by_mne(repaired: Repaired) -> list[str]:
    """What a source's triggers hold beyond the whole numbers of 17 bits that are read."""
    source = repaired.recording.source
    if not isinstance(source, OneRate):
        return []
    signals, cut = source.signals, np.zeros(len(repaired.kept), bool)
    stored = replace(signals, masked=np.zeros_like(signals.masked))
    for number in np.flatnonzero(signals.masked[repaired.kept]):
        row = np.array([repaired.kept[number]])
        total = signals.records * int(signals.counts[row[0]])
        blocks = (stored.read(row, part.start, part.stop) for part in pieces(0, total, BLOCK))
        cut[number] = any(own.min() <= -1 or own.max() >= TRIGGER_BITS + 1 for own in blocks)
    sentence = "{} has the 17 bits that MNE reads of it. On a BioSemi, the others are no triggers."
    return about(sentence, repaired.names, cut)


def port_only(track: Track, rows: np.ndarray) -> Track:
    """With the channels in the mask `rows` cut to a trigger port's 16 bits."""
    own = rows[track.rows]

    def cut(block: np.ndarray, start: int, stop: int) -> None:
        block[own] = np.rint(np.nan_to_num(block[own])).astype(np.int64) & _PORT

    return track.mapped(cut) if own.any() else track


def misread_by_mne(names: list[str], survey: Survey, rows: np.ndarray) -> list[str]:
    named = np.array([name.lower() in MNE_NAMES for name in names]) & rows
    return about(
        "MNE cuts a channel called {} to whole numbers of 17 bits. Read it with stim_channel=None.",
        names,
        named & (~survey.whole | (survey.low < 0) | (survey.high > TRIGGER_BITS)),
    )
