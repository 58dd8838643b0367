"""Replaces bad channels with what the good ones predict."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpubad._backend import Array, as_floats, backend_of, beside_its_data, is_array, is_float
from gpubad._common.checks import listing, resolve_indices
from gpubad._common.errors import warn
from gpubad._engine.outcome import Outcome, layout_of_result
from gpubad._input.assemble import load_channels, load_recording
from gpubad._input.description import ANY_RATE, Description
from gpubad._input.mne_objects import is_mne
from gpubad._input.mne_parts import loaded_copy
from gpubad._input.quiet import quiet
from gpubad._repair.apply.prediction import predict
from gpubad._repair.apply.projectors import extend_projectors
from gpubad._repair.weights import Interpolator, Weights
from gpubad._spatial.layout import Layout


@beside_its_data
def interpolate(
    data: Any,
    bads: Any = None,
    *,
    positions: Any = None,
    ch_names: Sequence[str] | None = None,
    origin: Any = "auto",
) -> Any:
    """New data in which the bad channels are interpolated from the good ones.

    EEG and ECoG use spherical splines, and sEEG a spline along its shaft, as in MNE. They run on
    the data's device, and gradients flow through them. MEG uses MNE's field mapping, and so needs
    a Raw or Epochs.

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
    out = loaded_copy(data) if is_mne(data) else data
    interpolator = Interpolator(layout, origin, out.info if is_mne(out) else None)
    targets = [row for row in rows if row not in layout.outside]
    good = ~interpolator.mask([*targets, *marked, *over_cap])
    good, warnings = without_nan(out._data if is_mne(out) else out, interpolator, targets, good)
    for warning in warnings:
        warn(warning)
    for row in targets:
        if obstacle := interpolator.obstacle(row, good, meg_geometry=is_mne(out)):
            raise ValueError(f"Cannot interpolate {layout.names[row]} ({obstacle}). Or drop it.")
    each = list(interpolator.weights(targets, good))
    if not is_mne(out):
        return _assemble(out, each)
    for weights in each:
        out._data[..., weights.targets, :] = predict(out._data, weights)
    return tidy_up(out, each, [], sorted({*marked, *over_cap} - set(targets)))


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


@quiet()
def tidy_up(inst: Any, each: list[Weights], drop: list[int], still_bad: list[int]) -> Any:
    """The marks, projectors and channels of an MNE object whose samples are repaired."""
    names = list(inst.ch_names)
    if len(drop) == len(names):
        raise ValueError("Every channel would be dropped. Exclude this recording.")
    for weights in each:
        extend_projectors(inst.info, names, weights)
    inst.info["bads"] = [names[row] for row in still_bad]
    return inst.drop_channels([names[row] for row in drop])


def without_nan(
    x: Array, interpolator: Interpolator, targets: list[int], good: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """The mask `good` less the donors with more NaN than the best one, and a warning if there are
    any. What all lack is a bad segment."""
    donors = good & interpolator.able & np.isin(interpolator.kinds, interpolator.kinds[targets])
    if not donors.any():
        return good, []
    be = backend_of(x)
    missing = be.to_host(be.count(~be.xp.isfinite(x))).reshape(-1, len(good)).sum(axis=0)
    broken = donors & (missing > missing[donors].min())
    names = listing(np.array(interpolator.layout.names)[broken])
    warning = f"{names} hold NaN or infinity, and were not used to interpolate."
    return good & ~broken, [warning] if names else []


def _assemble(x: Array, each: list[Weights]) -> Array:
    home = backend_of(x)
    xp, count = home.xp, x.shape[-2]
    row = np.arange(count)
    if each:
        targets = np.concatenate([weights.targets for weights in each])
        row[targets] = count + np.arange(len(targets))
        x = x if is_float(x) else as_floats(x)
        predicted = (xp.astype(predict(x, weights), x.dtype, copy=False) for weights in each)
        x = xp.concat([x, *predicted], axis=-2)
    return xp.take(x, home.upload(row), axis=-2)
