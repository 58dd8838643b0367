"""The one pass over the samples: each window's spectrum, coarse trace and shape."""

from typing import NamedTuple

import numpy as np

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.moments import bounded
from gpubad._numerics.shapes import (
    Uncentred,
    fuses_spectra,
    shapes_and_spectra,
    window_shapes,
    window_spectra,
)
from gpubad._numerics.windows import Windows
from gpubad.criteria._auto import survey
from gpubad.criteria._auto.bands import bands_for
from gpubad.criteria._auto.layout import side_by_side
from gpubad.criteria._protocol import UNCENTRED, Context

# In working units, where EEG is about 1: products of powers then stay within float32.
_LARGEST_SAMPLE = 1e7


class Transformed(NamedTuple):
    """Arrays lead with (items, channels, windows)."""

    #: Of the window less its fitted line, as are the next two.
    spectrum: Array
    trace: Array
    #: The amplitude above the bands.
    beyond: Array
    #: The line's mean and rise.
    trend: Array
    #: What `survey.glance` gives. The last has one row for all channels.
    shapes: Array
    roughness: Array
    cut: Array


def transform(context: Context, windows: Windows, layout: np.ndarray) -> Transformed:
    """Each row of `layout` numbers the `windows` of a section. Sections become further items."""
    be, parts = context.backend, survey.parts_of(windows.length)
    how = bands_for(windows.length, context.sfreq).transform

    def mended(x: Array, shapes: Array, cut: Array) -> tuple[Array, ...]:
        x = bounded(be, x, _LARGEST_SAMPLE) if be.may_have(lambda: _is_wild(be, shapes)) else x
        return window_spectra(be, survey.bridged_over(context, x, cut), *how)

    def carefully(x: Array) -> tuple[Array, ...]:
        shapes, roughness, cut = survey.glance(be, window_shapes(be, x, parts))
        return *mended(x, shapes, cut), shapes, roughness, cut

    def hopefully(x: Uncentred) -> tuple[Array, ...]:
        """Most windows need no mending, and are then read only once."""
        shapes, *spectra = shapes_and_spectra(be, x, parts, *how)
        shapes, roughness, cut = survey.glance(be, shapes)
        is_spoiled = cut.any(axis=(0, 1, 3)) | _is_wild(be, shapes).any(axis=(0, 1))

        def mend(some: tuple[slice, ...]) -> None:
            own = x._replace(samples=x.samples[some]).centred(be)
            for whole, part in zip(spectra, mended(own, shapes[some], cut[some]), strict=True):
                whole[some] = part

        step = max(1, context.tile // (x.samples.size // len(is_spoiled)))
        tiles = (slice(first, first + step) for first in range(0, len(is_spoiled), step))
        list(be.map(mend, [np.s_[:, :, own] for own in tiles if is_spoiled[own].any()]))
        return *spectra, shapes, roughness, cut

    is_view = layout.size == len(windows) and 1 in (len(layout), context.shape[0])
    if is_view and fuses_spectra(be, windows.length) and (x := context.in_place(windows)):
        return Transformed(*hopefully(x._replace(samples=side_by_side(be, x.samples, layout))))
    if be.on_host and be.fuses():
        seen = context.map_windows(hopefully, windows, UNCENTRED)
    else:
        seen = context.map_windows(carefully, windows, "unchecked")
    return Transformed(*(side_by_side(be, x, layout) for x in seen))


@formula
def _is_wild(be: Backend, shapes: Array) -> Array:
    top, bottom, at_top, _ = be.xp.unstack(shapes, axis=-1)
    return (at_top == 0) | (be.xp.maximum(top, -bottom) > _LARGEST_SAMPLE)
