"""Replaces bad channels with what the good ones predict."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpubad._backend import Array, as_floats, backend_of, is_array, is_float, precision_of
from gpubad._common.checks import listing, resolve_indices
from gpubad._common.errors import warn
from gpubad._common.units import MEG_TYPES
from gpubad._engine.outcome import Outcome, layout_of_result
from gpubad._input.assemble import load_channels, load_recording
from gpubad._input.description import ANY_RATE, Description
from gpubad._input.mne_objects import is_mne
from gpubad._spatial.geometry import fit_origin, is_placed
from gpubad._spatial.layout import Layout
from gpubad._spatial.splines import spline_weights

_FEWEST_DONORS = 3


def interpolate(
    data: Any,
    bads: Any = None,
    *,
    positions: Any = None,
    ch_names: Sequence[str] | None = None,
    origin: Any = "auto",
) -> Any:
    """New data in which the bad channels are interpolated from the good ones.

    EEG uses spherical splines on the data's device, and gradients flow through them. MEG uses
    MNE's field mapping, and so needs a Raw or Epochs.

    Parameters
    ----------
    data : array (channels, samples) or (epochs, channels, samples), Raw or Epochs
    bads : names, indices, mask or Result
        By default ``info["bads"]``. Channels marked bad there never feed the interpolation.
    positions, ch_names
        As in `detect`. A Result brings its own.
    origin : "auto" or (x, y, z)
        The centre of the head in metres; by default that of a fitted sphere, as in MNE.
    """
    layout, marked = describe_channels(
        data, layout_of_result(bads) if isinstance(bads, Outcome) else None, positions, ch_names
    )
    if bads is None and not is_mne(data):
        raise ValueError("An array has no marked channels: pass bads=.")
    chosen = marked if bads is None else bads.bads if isinstance(bads, Outcome) else bads
    rows = resolve_indices("bads", chosen, len(layout.names), layout.names)
    over_cap = bads.over_cap if isinstance(bads, Outcome) else []
    return rebuild(data, layout, rows, [], [*marked, *over_cap], origin)


def describe_channels(
    data: Any, known: Layout | None, positions: Any, ch_names: Any
) -> tuple[Layout, list[int]]:
    """The layout of `data`, completed from an earlier result's, and its marked channels."""
    if not is_mne(data) and not is_array(data):
        raise TypeError(f"data must be an array, a Raw or Epochs; got {type(data).__name__}.")
    said = Description(positions=positions, ch_names=ch_names)
    if known is not None:
        if (
            known.names != list(data.ch_names)
            if is_mne(data)
            else len(known.names) != data.shape[-2]
        ):
            raise ValueError(
                "This result was made from other channels than the data has. Detect again."
            )
        said = Description(
            positions=known.positions if positions is None else positions,
            ch_names=known.names if ch_names is None else ch_names,
            ch_types=known.types,
        )
    channels = (
        load_channels(data, said)
        if is_mne(data)
        else load_recording(data, replace(said, sfreq=ANY_RATE))
    )
    layout = channels.layout()
    # Channels that the result did not examine are not known to be good.
    return layout if known is None else replace(layout, outside=known.outside), channels.manual


def scalp_electrodes(layout: Layout) -> np.ndarray:
    """Which channels a spline can use or produce."""
    inside = ~np.isin(range(len(layout.names)), layout.outside)
    return np.asarray(inside & np.isin(layout.types, ["eeg", "csd"]) & is_placed(layout.positions))


def centred_positions(layout: Layout, origin: Any = "auto", info: Any = None) -> np.ndarray:
    scalp = np.where(scalp_electrodes(layout)[:, None], layout.positions, np.nan)
    if np.shape(origin) == (3,) and np.isfinite(origin).all():
        return np.asarray(scalp - origin)
    if not isinstance(origin, str) or origin != "auto":
        raise ValueError(f"origin must be 'auto' or (x, y, z) in metres, got {origin!r}.")
    stored = None if info is None else np.array([channel["loc"][:3] for channel in info["chs"]])
    placed = is_placed(scalp)
    if stored is not None and info["dig"] and np.allclose(stored[placed], scalp[placed]):
        import mne

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                return np.asarray(scalp - mne.bem.fit_sphere_to_headshape(info, verbose="error")[1])
            except (ValueError, RuntimeError):
                pass  # too few digitised points; the electrodes will do
    return np.asarray(scalp - fit_origin(scalp))


def rebuild(
    data: Any, layout: Layout, targets: list[int], drop: list[int], marked: list[int], origin: Any
) -> Any:
    """A copy of `data` without the rows `drop` and with `targets` interpolated."""
    names, scalp = layout.names, scalp_electrodes(layout)
    targets = [row for row in targets if row not in layout.outside]
    meg = [row for row in targets if layout.types[row] in MEG_TYPES]
    electrodes = [row for row in targets if row not in meg]
    if meg and not is_mne(data):
        raise ValueError("Interpolating MEG needs the sensors' geometry: pass a Raw or Epochs.")
    if not scalp[electrodes].all():
        raise ValueError(
            f"Cannot interpolate {listing(names[row] for row in electrodes if not scalp[row])}: "
            "that needs scalp electrodes with positions. Pass positions=, or drop them."
        )
    out = data.copy() if is_mne(data) else None
    if out is not None:
        import mne

        with mne.use_log_level("error"):
            out.load_data()
    samples = out._data if out is not None else data
    bad = {*targets, *drop, *marked}
    predicted = None
    if electrodes:
        donors = scalp & ~np.isin(range(len(names)), list(bad))
        positions = centred_positions(layout, origin, None if out is None else out.info)
        predicted = _predict(samples, positions, electrodes, donors, names)
    if out is None:
        return _assemble(samples, predicted, electrodes, drop)
    if predicted is not None:
        out._data[..., electrodes, :] = predicted
    out.info["bads"] = [names[row] for row in sorted(bad - set(electrodes))]
    out.drop_channels([names[row] for row in drop])
    if meg:
        others = [name for name in out.info["bads"] if names.index(name) not in meg]
        _map_field(out, others, origin)
    return out


def _map_field(inst: Any, others: list[str], origin: Any) -> None:
    if isinstance(origin, str) and not inst.info["dig"]:
        origin = (0.0, 0.0, 0.04)  # MNE's usual head centre, for want of a head shape
    inst.interpolate_bads(exclude=others, origin=origin, verbose="error")


def _predict(
    x: Array, positions: np.ndarray, targets: list[int], donors: np.ndarray, names: list[str]
) -> Array:
    x = as_floats(x)
    be = backend_of(x, precision_of(x))
    xp = be.xp
    missing = be.to_host(be.count(~xp.isfinite(x))).reshape(-1, len(names)).sum(axis=0)
    broken = donors & (missing > missing[donors].min(initial=np.inf))
    if broken.any():
        warn(
            f"{listing(np.array(names)[broken])} hold NaN or infinity, "
            "and were not used to interpolate."
        )
    sources = np.flatnonzero(donors & ~broken)
    if len(sources) < _FEWEST_DONORS:
        raise ValueError(
            f"Interpolation needs at least {_FEWEST_DONORS} good electrodes with positions, and "
            f"{len(sources)} are left."
        )
    weights = be.asarray(spline_weights(positions, sources, np.array(targets)))
    return be.matmul(weights, xp.take(x, be.asarray(sources), axis=-2))


def _assemble(x: Array, predicted: Array | None, targets: list[int], drop: list[int]) -> Array:
    home = backend_of(x)
    xp, count = home.xp, x.shape[-2]
    row = np.arange(count)
    if predicted is not None:
        row[targets] = count + np.arange(len(targets))
        x = x if is_float(x) else as_floats(x)
        x = xp.concat([x, xp.astype(predicted, x.dtype, copy=False)], axis=-2)
    return xp.take(x, home.upload(np.delete(row, drop)), axis=-2)
