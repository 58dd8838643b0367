"""What is known of the channels beside their samples: types, positions and units."""

from typing import Any, NamedTuple

import numpy as np

from gpubad._common.checks import listing
from gpubad._common.spans import remaining_spans
from gpubad._common.units import DATA_TYPES, parse_units, units_of, voltage_named
from gpubad._engine.recording import NOT_PICKED, REFERENCE, Recording
from gpubad._input.names import auxiliary_kinds
from gpubad._input.positions import from_info
from gpubad._input.quiet import quiet
from gpubad._input.rates import OneRate
from gpubad._numerics.windows import Windows
from gpubad._output.repaired import Repaired
from gpubad._spatial.geometry import is_placed

_BODY_TYPES = ("eog", "ecg", "emg")
# From peak to peak, a second of EEG is at least this large in each unit, and less in the next.
_LEAST_SIZES = {"nV": 1e4, "uV": 0.5, "mV": 0.01}
_SECONDS_SEEN = 32
_UNKNOWN = (None, "", "X", 0)
#: By FIF's codes.
FIF_UNITS = {1: "m", 3: "s", 6: "mol", 8: "rad", 101: "Hz", 107: "V", 110: "S", 112: "T"}
FIF_UNITS |= {114: "degC", 117: "V/m2", 201: "T/m", 210: "px"}


class Unit(NamedTuple):
    name: str
    #: The source's number for one of this unit.
    scale: float = 1.0

    @property
    def volts(self) -> float | None:
        """In one of this unit, if it is a voltage."""
        return parse_units(self.name)[0] if voltage_named(self.name) == self.name else None

    def for_people(self, small: bool) -> "Unit":
        """Microvolts in place of volts, if the signal is `small`; and in place of nanovolts,
        which readers of EDF take for volts."""
        if self.volts is None or not (self.name == "nV" or (small and self.name == "V")):
            return self
        return Unit("uV", self.scale * 1e-6 / self.volts)


def electrodes(recording: Recording) -> np.ndarray:
    """The rows that record the body's own signals, judged or not."""
    kinds, left_out = auxiliary_kinds(recording.ch_names), recording.left_out
    inside = (REFERENCE, NOT_PICKED, "ear against ear")
    return np.array(
        [
            row not in left_out
            or own in _BODY_TYPES
            or kinds.get(row) in (*_BODY_TYPES, "external")
            or (own in DATA_TYPES and row not in kinds and left_out[row] in inside)
            for row, own in enumerate(recording.ch_types)
        ]
    )


def assumed_unit(recording: Recording, bad_segments: np.ndarray) -> str | None:
    """The formats hold volts. For electrodes without a stated unit, the one that gives them an
    EEG's size, unless that is the volt."""
    rows = next(iter(recording.groups().values()))
    blank = recording.unit == 1 and all(recording.stated_units.get(row) == "" for row in rows)
    if recording.unit_known and not blank:
        return None
    good = remaining_spans(recording.source.shape[2], bad_segments, recording.cuts())
    windows = Windows.within(good, round(recording.sfreq), round(recording.sfreq))
    length = windows.length if len(windows) else recording.source.shape[2]
    starts = windows.starts[:: -(-len(windows) // _SECONDS_SEEN)] if len(windows) else [0]
    with np.errstate(invalid="ignore"):
        sizes = np.ravel(
            [np.ptp(recording.source.read(rows, a, a + length).astype(float), -1) for a in starts]
        )
    sizes = sizes[sizes > 0]
    usual = np.median(sizes) if len(sizes) else 0.0
    return next((unit for unit, least in _LEAST_SIZES.items() if usual >= least), None)


def about_units(repaired: Repaired) -> list[str]:
    if repaired.assumed_unit is None:
        return []
    unit = repaired.assumed_unit.replace("u", "µ")
    return [f"The file states no units, and was taken to hold {unit}. Else pass --units."]


def units(repaired: Repaired) -> list[Unit]:
    """Of the kept channels. The unit that the user gives is that of electrodes without one."""
    recording, bare = repaired.recording, units_of(repaired.unit, "eeg")
    inst, source, on_body = recording.inst, recording.source, electrodes(recording)

    def unit(row: int) -> Unit:
        stated, is_trigger = recording.stated_units.get(row), recording.ch_types[row] == "stim"
        if stated is None and inst is not None:
            own = "" if is_trigger else FIF_UNITS.get(int(inst.info["chs"][row]["unit"]), "")
            if on_body[row] and repaired.unit != 1:
                return Unit(own, 1 / repaired.unit)
            return Unit(own)
        scale = 1.0 if inst is None else float(inst.info["chs"][row]["range"])
        scale = float(source.signals.gains[row]) if isinstance(source, OneRate) else scale
        if is_trigger and scale == 1:
            return Unit("")
        if voltage := voltage_named(stated or ""):
            return Unit(voltage, scale)
        if on_body[row] and (repaired.unit != 1 or not stated):
            in_si = "V" if recording.ch_types[row] not in ("mag", "grad") else "T"
            return Unit(bare) if bare and in_si == "V" else Unit(in_si, 1 / repaired.unit)
        return Unit("" if stated in (None, "n/a", "-") else str(stated), scale)

    return [unit(row) for row in repaired.kept]


def _misread(repaired: Repaired) -> str:
    """MNE knows only some spellings of a voltage in EDF, and takes the others for volts."""
    if not isinstance(repaired.recording.source, OneRate) or repaired.unit != 1:
        return ""
    pairs = zip(repaired.names, units(repaired), strict=True)
    return listing(name for name, unit in pairs if unit.volts not in (None, unit.scale))


def misread_units(repaired: Repaired) -> list[str]:
    names = _misread(repaired)
    loss = f"MNE's numbers for {names}, whose unit it misreads. They are true volts now."
    return [loss] if names else []


def misread_in_a_copy(repaired: Repaired) -> list[str]:
    names = _misread(repaired)
    note = f"MNE takes the unit of {names} for volts, here as in the source. A .fif has true volts."
    return [note] if names else []


@quiet()
def info_of(recording: Recording) -> Any:
    """A new MNE Info for all rows, with what the source itself says."""
    import mne

    if recording.inst is not None:
        info = recording.inst.info.copy()
        each = zip(info["ch_names"], info.get_channel_types(), recording.ch_types, strict=True)
        retyped = {name: given for name, own, given in each if given != own and given in DATA_TYPES}
        return info.set_channel_types(retyped, on_unit_change="ignore") if retyped else info
    kinds, placed = auxiliary_kinds(recording.ch_names), is_placed(recording.positions)
    named = {row: kind for row, kind in kinds.items() if kind in ("stim", *_BODY_TYPES)}
    types = [
        named.get(row, "misc") if row in recording.left_out and not placed[row] else own
        for row, own in enumerate(recording.ch_types)
    ]
    info = mne.create_info(recording.ch_names, recording.sfreq, types)
    place_electrodes(info, recording.positions)
    return info


def place_electrodes(info: Any, positions: np.ndarray) -> None:
    """In place, if none has a position. A digitised head stays free of a template's points."""
    import mne

    new = is_placed(positions) & np.isin(info.get_channel_types(), ["eeg", "ecog", "seeg"])
    if not new.any() or is_placed(from_info(info))[new].any():
        return
    if info["dig"]:
        for row in np.flatnonzero(new):
            info["chs"][row]["loc"][:3] = positions[row]
    else:
        sites = {info["ch_names"][row]: positions[row] for row in np.flatnonzero(new)}
        montage = mne.channels.make_dig_montage(sites, coord_frame="head")
        info.set_montage(montage, on_missing="ignore")


def lost_marks(info: Any, found: Any) -> list[str]:
    marked = {row for row, name in enumerate(found["ch_names"]) if name in found["bads"]}
    lost = [name for name in info["bads"] if info["ch_names"].index(name) not in marked]
    return [f"The marks on the bad channels are lost: {listing(lost)}."] if lost else []


def lost_layout(info: Any, found: Any) -> list[str]:
    """What a BIDS dataset keeps in sidecars, and MNE did not find in the written file."""
    pairs = zip(info["ch_names"], info.get_channel_types(), found.get_channel_types(), strict=True)
    retyped = [name for name, own, now in pairs if own != now]
    losses = [f"The channel type is lost for {listing(retyped)}."] if retyped else []
    if (is_placed(from_info(info)) & ~is_placed(from_info(found))).any():
        losses.append("The positions are lost.")
    return losses + lost_marks(info, found)


def lost_details(info: Any, found: Any) -> list[str]:
    """The rest of what MNE knew of the source and did not find in the written file."""

    def shape_points(own: Any) -> int:
        return sum(point["kind"] in (2, 4) for point in own["dig"] or ())  # coils and scalp

    def subject(own: Any) -> set[str]:
        return {key for key, value in (own["subject_info"] or {}).items() if value not in _UNKNOWN}

    def band(own: Any) -> list[float]:
        edges = np.array([own["highpass"], own["lowpass"]], float)
        return list(np.fmin(np.where(np.isnan(edges), [0, np.inf], edges), info["sfreq"] / 2))

    lost = {
        "The head shape is lost.": shape_points(info) > shape_points(found),
        "The projectors are lost.": len(info["projs"]) > len(found["projs"]),
        "The filter settings are lost.": not np.allclose(band(info), band(found), rtol=1e-4),
        "Details of the subject are lost.": subject(info) - subject(found) - {"id"},
    }
    return [sentence for sentence, holds in lost.items() if holds]
