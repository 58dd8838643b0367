"""Which channels can be interpolated, and the weights that do it, for each type of sensor.

Scalp electrodes and ECoG grids use spherical splines. Depth contacts and MEG use MNE's own methods,
which are linear: applied to an identity matrix, they give their weights.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpubad._common.units import MEG_TYPES
from gpubad._input.quiet import quiet
from gpubad._spatial.geometry import fit_origin, is_placed
from gpubad._spatial.layout import Layout
from gpubad._spatial.splines import montage_inverse

FEWEST_DONORS = 3
_BY_SPLINES = ("eeg", "csd", "ecog")
# MNE's usual centre of the head, for want of a head shape.
_MEG_ORIGIN = (0.0, 0.0, 0.04)
# FIF's kind of digitised point, and metres.
_FIDUCIAL, _FARTHEST_POINT = 1, 10.0
_ROOM_FIELDS = (
    "field mapping with a uniform field",
    "field mapping with a field and its gradients",
)


class Trial(NamedTuple):
    method: str
    #: As a share of the channel's SD; NaN if there was nothing to test it on.
    error: float
    tested_on: str


class Weights(NamedTuple):
    targets: np.ndarray
    sources: np.ndarray
    #: (targets, sources)
    matrix: np.ndarray
    #: For each target, if they were tested.
    trials: tuple[Trial, ...] = ()


def scalp_electrodes(layout: Layout) -> np.ndarray:
    """Which channels a spline can use or produce."""
    inside = ~np.isin(range(len(layout.names)), layout.outside)
    return np.asarray(inside & np.isin(layout.types, ["eeg", "csd"]) & is_placed(layout.positions))


def centred_positions(
    layout: Layout, origin: Any = "auto", info: Any = None, among: np.ndarray | None = None
) -> np.ndarray:
    """Seen from the centre of the head; NaN outside `among`, by default the scalp's channels."""
    among = scalp_electrodes(layout) if among is None else among
    scalp = np.where(among[:, None], layout.positions, np.nan)
    if np.shape(origin) == (3,) and np.isfinite(origin).all():
        return np.asarray(scalp - origin)
    if not isinstance(origin, str) or origin != "auto":
        raise ValueError(f"origin must be 'auto' or (x, y, z) in metres, got {origin!r}.")
    stored = None if info is None else np.array([channel["loc"][:3] for channel in info["chs"]])
    placed = is_placed(scalp)
    is_digitised = stored is not None and np.allclose(stored[placed], scalp[placed])
    centre = _centre_of_head_shape(info) if is_digitised else None
    return np.asarray(scalp - (fit_origin(scalp) if centre is None else centre))


def _centre_of_head_shape(info: Any) -> np.ndarray | None:
    """None if there are too few points, or one is NaN or far off, which breaks MNE's fit."""
    points = [point["r"] for point in info["dig"] or () if point["kind"] != _FIDUCIAL]
    if not points or not (np.abs(points) < _FARTHEST_POINT).all():
        return None
    import mne

    with quiet(), suppress(ValueError, RuntimeError):
        return np.asarray(mne.bem.fit_sphere_to_headshape(info)[1])
    return None


def inverse_by_head(layout: Layout) -> np.ndarray:
    """`montage_inverse` of the scalp's channels, in which different heads do not touch."""
    scalp, kinds = scalp_electrodes(layout), layout.kinds
    heads = (scalp & (kinds == kind) for kind in np.unique(kinds[scalp]))
    return np.sum([montage_inverse(centred_positions(layout, among=one)) for one in heads], axis=0)


class Interpolator:
    """For one montage. MEG needs the `info` of an MNE object."""

    def __init__(self, layout: Layout, origin: Any = "auto", info: Any = None) -> None:
        self.layout, self._origin, self._info = layout, origin, info
        self.kinds = np.where(np.isin(layout.types, MEG_TYPES), "meg", layout.kinds)
        #: The channels that have a place in the geometry, and all that may feed an interpolation
        #: or come from one.
        self.usable = is_placed(layout.positions) & ~self.mask(layout.outside)
        self.able = self.usable
        self._centred: dict[str, np.ndarray] = {}
        self._inverses: dict[str, np.ndarray] = {}

    def mask(self, rows: Sequence[int]) -> np.ndarray:
        mask = np.zeros(len(self.layout.names), bool)
        mask[np.array(list(rows), np.int64)] = True
        return mask

    def obstacle(self, row: int, good: np.ndarray, *, meg_geometry: bool = True) -> str | None:
        """Why `row` cannot be interpolated from the channels in the mask `good`, if so."""
        ch_type = self.layout.types[row]
        donors = good & self.usable & (self.kinds == self.kinds[row])
        if ch_type in MEG_TYPES and not meg_geometry:
            return "MEG needs the sensors' geometry, which only a Raw or Epochs has"
        if ch_type not in (*_BY_SPLINES, *MEG_TYPES, "seeg"):
            return f"{ch_type} channels have no method of interpolation"
        if not self.usable[row]:
            return "no position; pass positions="
        if donors.sum() < FEWEST_DONORS:
            return f"under {FEWEST_DONORS} good channels with positions are left to draw on"
        if ch_type == "seeg":
            try:
                self._along_shafts(np.array([row]), np.flatnonzero(donors))
            except (RuntimeError, ValueError, IndexError):
                return "it has too few good contacts in a line with it"
        return None

    def weights(self, targets: Sequence[int], good: np.ndarray) -> Iterator[Weights]:
        """For each kind of channel among `targets`, none of which has an `obstacle`."""
        for kind in dict.fromkeys(self.kinds[list(targets)]):
            members = self.usable & (self.kinds == kind)
            own, donors = (
                np.flatnonzero(self.mask(targets) & members),
                np.flatnonzero(good & members),
            )
            if kind == "meg":
                yield Weights(own, donors, self._by_field(own, donors))
            elif kind == "seeg":
                yield Weights(own, donors, self._along_shafts(own, donors))
            else:
                inverse, absent = self._inverse(kind), np.flatnonzero(members & ~good)
                each = -np.linalg.solve(
                    inverse[np.ix_(absent, absent)], inverse[np.ix_(absent, donors)]
                )
                yield Weights(own, donors, each[np.isin(absent, own)])

    def variants(self, standard: Weights) -> dict[str, np.ndarray]:
        """By name, the matrix of `standard`, and for MEG those that allow for a room's field."""
        kind = self.kinds[standard.targets[0]]
        if kind != "meg":
            return {"along the shaft" if kind == "seeg" else "splines": standard.matrix}
        found = {"field mapping": standard.matrix}
        for name, fields in self._room_fields.items():
            # The room's field is fitted to the donors and carried over; the rest is mapped.
            theirs = fields[standard.sources]
            unmapped = fields[standard.targets] - standard.matrix @ theirs
            found[name] = standard.matrix + unmapped @ np.linalg.pinv(theirs)
        return found

    @cached_property
    def _room_fields(self) -> dict[str, np.ndarray]:
        """(channels, fields): how the magnetometers see fields from far away."""
        import mne

        rows, found = np.flatnonzero(self.usable & (self.layout.types == "mag")), {}
        for order, name in enumerate(_ROOM_FIELDS, start=1):
            with quiet(), np.errstate(all="ignore"), suppress(ValueError, RuntimeError):
                each = mne.preprocessing.compute_proj_hfc(self._info, order, rows, exclude=[])
                fields = np.zeros((len(self.usable), len(each)))
                fields[rows] = np.vstack([own["data"]["data"] for own in each]).T
                if np.isfinite(fields).all():  # a gradiometer sees no uniform field
                    found[name] = fields
        return found

    def centred(self, kind: str) -> np.ndarray:
        if kind not in self._centred:
            members = self.usable & (self.kinds == kind)
            self._centred[kind] = centred_positions(self.layout, self._origin, self._info, members)
        return self._centred[kind]

    def _inverse(self, kind: str) -> np.ndarray:
        if kind not in self._inverses:
            self._inverses[kind] = montage_inverse(self.centred(kind))
        return self._inverses[kind]

    def _along_shafts(self, targets: np.ndarray, donors: np.ndarray) -> np.ndarray:
        import mne

        rows = np.r_[targets, donors]
        info = mne.create_info([self.layout.names[row] for row in rows], 1.0, "seeg")
        for channel, position in zip(info["chs"], self.layout.positions[rows], strict=True):
            channel["loc"][:3] = position
        return _through_mne(info, len(targets), (0.0, 0.0, 0.0))

    @quiet()
    def _by_field(self, targets: np.ndarray, donors: np.ndarray) -> np.ndarray:
        import mne

        info = mne.pick_info(self._info, np.r_[targets, donors])
        origin = self._origin
        if isinstance(origin, str) and _centre_of_head_shape(info) is None:
            origin = _MEG_ORIGIN
        return _through_mne(info, len(targets), origin)


def _through_mne(info: Any, targets: int, origin: Any) -> np.ndarray:
    """The weights for the first `targets` channels of `info`, from the others."""
    import mne

    with quiet(), np.errstate(all="ignore"):
        probe = mne.io.RawArray(np.eye(len(info["ch_names"])), info)
        probe.info["bads"] = probe.ch_names[:targets]
        return np.asarray(probe.interpolate_bads(origin=origin).get_data()[:targets, targets:])
