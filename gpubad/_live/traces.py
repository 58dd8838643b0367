"""The last seconds of two electrodes, small enough to send to a page."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpubad._common.units import MEG_TYPES
from gpubad._engine.recording import Recording

_COLUMNS = 400
# A lane holds this many times the neighbour's usual departure from its median.
_HEADROOM = 7.0


def traces(
    channels: Recording, parts: Sequence[np.ndarray], rows: list[int], length: int
) -> dict[str, Any]:
    """Each column's lowest and highest value, so that hum and pops stay visible. The last of
    `rows` sets the scale for all, and a lane reaches from -1 to 1."""
    x = np.concatenate([own[rows] for own in parts], axis=1)[:, -length:].astype(float)
    known = np.isfinite(x)
    x = np.ma.masked_array(np.where(known, x, 0), ~known)
    # An amplifier's offset, and its settling, would carry the trace out of its lane.
    time = np.linspace(-1, 1, x.shape[1])
    early, late = (np.ma.median(own, axis=1, keepdims=True) for own in np.array_split(x, 2, axis=1))
    x = x - (early + late) / 2 - (late - early) * time
    sizes = np.ma.median(np.abs(x), axis=1).filled(0)
    lane = _HEADROOM * float(sizes[-1] or sizes[0] or 1.0)
    edges = np.unique(np.linspace(0, x.shape[1], _COLUMNS, endpoint=False).astype(int))
    x = np.clip(x.filled(np.nan) / lane, -1, 1)
    ranges = np.stack([own.reduceat(x, edges, axis=1) for own in (np.minimum, np.maximum)], axis=-1)
    values = np.ma.masked_invalid(ranges.round(3)).tolist()
    volts = channels.unit_known and channels.ch_types[rows[0]] not in MEG_TYPES
    size = f"±{lane * channels.unit * 1e6:.0f} µV, " if volts else ""
    lanes = [{"row": row, "values": own} for row, own in zip(rows, values, strict=True)]
    return {"lanes": lanes, "scale": f"{size}{x.shape[1] / channels.sfreq:.0f} s, one scale"}
