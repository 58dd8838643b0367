"""Which channels are judged, and where they lie."""

from typing import Any

import numpy as np

from gpubad._common.checks import as_items, listing, resolve_indices
from gpubad._common.units import DATA_TYPES, MEG_TYPES
from gpubad._engine.recording import NOT_PICKED, REFERENCE, Recording
from gpubad._input import positions as sensor_positions
from gpubad._input.bookkeeping import kinds_by_samples
from gpubad._input.description import Description
from gpubad._input.names import auxiliary_kinds
from gpubad._input.schemes import outside_the_scheme
from gpubad._spatial.derivations import is_ear, is_site, read_montage, site_key
from gpubad._spatial.geometry import coincident_pairs, is_placed

# A geodesic net's reference is the channel after these many, and is stored as zeros.
_GEODESIC_NETS = (32, 64, 128, 256)
_OTHER_TYPES = ("stim", "eog", "ecg", "emg")


def describe_channels(recording: Recording, said: Description, named: bool) -> None:
    _name_channels(recording, said)
    names, types = recording.ch_names, np.array(recording.ch_types)
    if said.positions is not None:
        found = sensor_positions.resolve_positions(
            said.positions, names if named else None, len(names)
        )
        keep = np.isin(types, MEG_TYPES) & ~is_placed(found)
        recording.positions = np.where(keep[:, None], recording.positions, found)
    _choose_channels(recording, said)
    _place_channels(recording, by_name=named and said.positions is None)


def _name_channels(recording: Recording, said: Description) -> None:
    count = len(recording.ch_names)
    if said.ch_names is not None:
        recording.ch_names = _one_each("ch_names", said.ch_names, count)
    if said.ch_types is not None:
        each = said.ch_types
        if isinstance(each, str):  # of the electrodes, and not of the triggers and the ECG
            others = auxiliary_kinds(recording.ch_names)
            each = [
                own if row in others or own in _OTHER_TYPES else each
                for row, own in enumerate(recording.ch_types)
            ]
        recording.ch_types = _one_each("ch_types", each, count)
    names = recording.ch_names
    if len(set(names)) < count:
        twice = sorted({name for name in names if names.count(name) > 1})
        raise ValueError(f"Channel names must differ; these occur twice: {listing(twice)}.")


def _no_electrodes(recording: Recording) -> tuple[dict[int, str], list[int]]:
    """The channels that are typed as EEG and are none, and those that are the reference.

    Readers give that type to whatever they do not know.
    """
    names, (derivations, common) = recording.ch_names, read_montage(recording.ch_names)
    typed = [row for row, kind in enumerate(recording.ch_types) if kind == "eeg"]
    by_name = auxiliary_kinds(names)
    others = {row: f"{by_name[row]} channel, by its name" for row in typed if row in by_name}
    channels = {row: derivations[row] for row in typed if row not in others}
    placed = is_placed(recording.positions)
    others |= {
        row: why for row, why in outside_the_scheme(channels, names).items() if not placed[row]
    }
    # Between the ears lies no scalp. A1-A2 beside A2-A3 is a pair of contacts.
    if not any(
        channel.first in ("a3", "m3") or channel.second in ("a3", "m3")
        for channel in channels.values()
    ):
        ears = [row for row, pair in channels.items() if all(map(is_ear, pair))]
        others |= dict.fromkeys(ears, "ear against ear")
    unknown = [
        r for r in channels if r not in others and not (placed[r] or is_site(channels[r].first))
    ]
    geodesic = [
        r
        for r in channels
        if channels[r].key in [f"e{n + 1}" for n in _GEODESIC_NETS if n + 1 == len(channels)]
    ]
    kinds = {}
    if recording.on_host:
        kinds = kinds_by_samples(recording.source, sorted({*unknown, *geodesic}))
    bookkeeping = {
        row: f"{kinds[row]} channel, by its samples"
        for row in unknown
        if kinds.get(row, "constant") != "constant"
    }
    if len(others) + len(bookkeeping) < len(typed):  # or else they are what there is to judge
        others |= bookkeeping
    stated = {
        "vref",
        "ref",
        "vertex reference",
        common,
        site_key(recording.stated_reference or "ref"),
    }
    references = [row for row, channel in channels.items() if channel.key in stated]
    references += [row for row in geodesic if kinds.get(row) == "constant"]
    return others, references


def _choose_channels(recording: Recording, said: Description) -> None:
    names, types, count = recording.ch_names, recording.ch_types, len(recording.ch_names)
    left_out = {row: f"{kind} channel" for row, kind in enumerate(types) if kind not in DATA_TYPES}
    others, references = _no_electrodes(recording)
    left_out |= others
    if said.picks is not None:
        picked = set(_pick_rows(said.picks, names, types))
        # Picking a channel by name or index overrules what its name suggests.
        if isinstance(said.picks, slice) or not set(map(str, as_items(said.picks))) <= {
            *DATA_TYPES,
            "meg",
        }:
            left_out = {row: why for row, why in left_out.items() if types[row] not in DATA_TYPES}
            references = [row for row in references if row not in picked]
        left_out = dict.fromkeys(set(range(count)) - picked, NOT_PICKED) | left_out
    if said.reference is not None:
        references = resolve_indices("reference", said.reference, count, names)
    left_out |= dict.fromkeys(references, REFERENCE)
    told = resolve_indices("bads", said.bads, count, names)
    known = {*recording.manual, *told}
    recording.bad_in_file = sorted(known - set(told))
    recording.manual = sorted(row for row in known if left_out.get(row) != REFERENCE)
    recording.left_out = dict(sorted(left_out.items()))


def _place_channels(recording: Recording, by_name: bool) -> None:
    names = recording.ch_names
    types = np.array(recording.ch_types)
    electrodes = np.isin(types, ["eeg", "csd"])
    scalp = np.array(
        [
            electrodes[row] and recording.left_out.get(row, REFERENCE) in (REFERENCE, NOT_PICKED)
            for row in range(len(names))
        ]
    )
    if by_name and scalp.any() and not is_placed(recording.positions[scalp]).any():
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
