"""Which channels are judged, and where they lie."""

from typing import Any

import numpy as np

from gpubad._common.checks import as_items, listing, resolve_indices
from gpubad._common.units import DATA_TYPES, MEG_TYPES
from gpubad._engine.recording import NOT_PICKED, REFERENCE, Recording
from gpubad._input import positions as sensor_positions
from gpubad._input.description import Description
from gpubad._input.names import auxiliary_kinds
from gpubad._spatial.geometry import coincident_pairs, is_placed


def choose_channels(recording: Recording, said: Description) -> None:
    count = len(recording.ch_names)
    if said.ch_names is not None:
        recording.ch_names = _one_each("ch_names", said.ch_names, count)
    if said.ch_types is not None:
        each = [said.ch_types] * count if isinstance(said.ch_types, str) else said.ch_types
        recording.ch_types = _one_each("ch_types", each, count)
    names, types = recording.ch_names, recording.ch_types
    if len(set(names)) < count:
        twice = sorted({name for name in names if names.count(name) > 1})
        raise ValueError(f"Channel names must differ; these occur twice: {listing(twice)}.")
    left_out = {row: f"{kind} channel" for row, kind in enumerate(types) if kind not in DATA_TYPES}
    for row, kind in auxiliary_kinds(names).items():
        if types[row] == "eeg":  # the type that readers give to whatever they do not know
            left_out[row] = f"{kind} channel, by its name"
    if said.picks is not None:
        picked = set(_pick_rows(said.picks, names, types))
        # Picking a channel by name or index overrules what its name suggests.
        if isinstance(said.picks, slice) or not set(map(str, as_items(said.picks))) <= {
            *DATA_TYPES,
            "meg",
        }:
            left_out = {row: why for row, why in left_out.items() if types[row] not in DATA_TYPES}
        left_out = dict.fromkeys(set(range(count)) - picked, NOT_PICKED) | left_out
    left_out |= dict.fromkeys(resolve_indices("reference", said.reference, count, names), REFERENCE)
    known = {*recording.manual, *resolve_indices("bads", said.bads, count, names)}
    recording.manual = sorted(row for row in known if left_out.get(row) != REFERENCE)
    recording.left_out = dict(sorted(left_out.items()))


def place_channels(recording: Recording, given: Any, named: bool) -> None:
    names = recording.ch_names
    types = np.array(recording.ch_types)
    electrodes = np.isin(types, ["eeg", "csd"])
    scalp = np.array(
        [
            electrodes[row] and recording.left_out.get(row, REFERENCE) in (REFERENCE, NOT_PICKED)
            for row in range(len(names))
        ]
    )
    if given is not None:
        found = sensor_positions.resolve_positions(given, names if named else None, len(names))
        keep = np.isin(types, MEG_TYPES) & ~is_placed(found)
        recording.positions = np.where(keep[:, None], recording.positions, found)
    elif named and scalp.any() and not is_placed(recording.positions[scalp]).any():
        found, note = sensor_positions.from_standard_names(names, np.flatnonzero(scalp))
        recording.positions[scalp] = found[scalp]
        recording.notes += [note] if note else []
    twins = coincident_pairs(np.where(scalp[:, None], recording.positions, np.nan))
    heads = len(set(recording.layout().kinds[scalp & (types == "eeg")]))
    if heads > 1:
        recording.notes.append(
            f"The cap's positions occur {heads} times, so the file is taken to hold {heads} heads. "
            "Each is judged and repaired apart."
        )
    elif twins:
        pairs = listing(f"{names[a]} and {names[b]}" for a, b in twins)
        recording.notes.append(f"Duplicate positions: {pairs}. Check the montage.")


def _pick_rows(picks: Any, names: list[str], types: list[str]) -> list[int]:
    """Rows from names, indices, a mask, a slice or channel types."""
    items = [] if isinstance(picks, slice) else as_items(picks)
    if items and all(
        isinstance(i, str) and i in (*DATA_TYPES, "meg") and i not in names for i in items
    ):
        wanted = {*items, *(MEG_TYPES if "meg" in items else ())}
        return [row for row, ch_type in enumerate(types) if ch_type in wanted]
    return resolve_indices("picks", picks if isinstance(picks, slice) else items, len(names), names)


def _one_each(what: str, values: Any, count: int) -> list[str]:
    items = [str(item) for item in as_items(values)]
    if len(items) != count:
        raise ValueError(f"{what} has {len(items)} entries for {count} channels.")
    return items
