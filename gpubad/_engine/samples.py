"""Brings a source's samples to the device: gaps closed, offsets removed, sized near 1.

Offsets and scale are taken off before the cast to float32. Otherwise tens of millivolts would
swallow the signal's digits, and the fourth moments of 1e-13 T would underflow.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from gpubad._backend import Array, Backend, backend_of, formula, on_device_of, precision_of, widen
from gpubad._backend.base import centre_into
from gpubad._backend.stored import Stored, has_integer_rows, placed
from gpubad._common.spans import merge_spans, pieces
from gpubad._engine.budget import Budget
from gpubad._engine.recording import MappedSource, Source
from gpubad._engine.signals import Filtered, Scrubbed, Signal
from gpubad._engine.spool import Spool
from gpubad._numerics.fir import Fir
from gpubad._numerics.moments import centred
from gpubad._numerics.quantiles import median, middle, percentiles
from gpubad._numerics.shapes import Uncentred

_PROBES, _PROBE_LENGTH = 3, 32
_FILE_CHUNK = 1 << 22
# Data of a larger size could overflow float32 before it is scaled.
_LARGEST_UNSCALED = 1e20


def move(be: Backend, x: Array) -> Array:
    """`x` on the computing device, in the working precision."""
    return be.real(x) if be.holds(x) else be.asarray(backend_of(x).to_host(x))


@formula
def _centred_values(be: Backend, stored: Stored, offset: Array, scale: Array) -> Array:
    return Uncentred(stored.values(be), offset, scale).centred(be)


@formula
def _centred_numbers(be: Backend, numbers: Array, level: Array, factor: Array) -> Array:
    """The level is taken off exactly, so a device needs no float64."""
    return be.xp.moveaxis(be.real(be.xp.astype(numbers, level.dtype) - level) * factor, 0, 1)


@formula
def _probed(be: Backend, probes: list[Array]) -> tuple[Array, Array]:
    """(items, channels, probes): the sample in the middle, and the mean deviation."""
    xp = be.xp
    finite = [xp.where(xp.isfinite(x), x, 0.0) for x in probes]
    middles = [x[..., x.shape[-1] // 2] for x in finite]
    sizes = [xp.mean(xp.abs(centred(be, x)), axis=-1) for x in finite]
    return xp.stack(middles, axis=-1), xp.stack(sizes, axis=-1)


def _are_records(stored: Stored, samples: int, length: int) -> bool:
    """Whether it has all those samples, as integers in runs of that length."""
    numbers = stored.numbers
    return numbers.shape[::2] == (samples // length, length) and has_integer_rows(numbers)


class Samples(Signal):
    """The rows `rows` of a source, over the ranges `kept`, joined end to end."""

    def __init__(self, budget: Budget, source: Source, rows: np.ndarray, kept: np.ndarray) -> None:
        super().__init__(budget, 0)
        be = self.be
        self._source, self._rows = source, rows
        self._ranges = merge_spans(kept)
        self._edges = np.r_[0, np.cumsum(self._ranges[:, 1] - self._ranges[:, 0])]
        self.shape = (source.shape[0], len(rows), int(self._edges[-1]))
        self._spool: Spool | None = None
        self._whole: Array | None = None
        self._mapped = source if isinstance(source, MappedSource) and source.stores(rows) else None
        self._has_records: dict[int, bool] = {}
        #: Each of a CPU's threads can `load_windows` for itself.
        self.loads_apart = be.on_host and (self._mapped is not None or not source.sequential)
        with on_device_of(source.array):
            self._offset, self._size, measured = self._calibrate()
            zero = -self._offset / self._size
        self.measured = move(be, measured) > 0
        # Data from the host that fits is sent once, not once for each pass over it.
        foreign = not be.on_host and isinstance(self._offset, np.ndarray)
        self._stays = foreign and budget.reserve(math.prod(self.shape))
        #: (items, 1, 1): data units per working unit.
        self.size = move(be, self._size)
        self._scale = 1.0 / self.size
        self._host = be if be.on_host else backend_of(None, be.precision)
        #: (items, channels, 1): where the data's zero lies, in working units.
        self.zero = move(be, zero)

    def original_samples(self, samples: np.ndarray) -> np.ndarray:
        """Where samples of the joined signal lie in the source."""
        which = np.searchsorted(self._edges[1:], samples, side="right")
        return np.asarray(samples - self._edges[which] + self._ranges[which, 0])

    def _in_source(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        first, last = np.searchsorted(self._edges[1:], [start, stop - 1], side="right")
        for which in range(first, last + 1):
            shift = int(self._ranges[which, 0] - self._edges[which])
            begin, end = max(start, int(self._edges[which])), min(stop, int(self._edges[which + 1]))
            yield begin + shift, end + shift

    def _stored(self, rows: slice, part: slice) -> Iterator[Stored]:
        assert self._mapped is not None
        for span in self._in_source(part.start, part.stop):
            yield from self._mapped.stored(self._rows[rows], *span)

    def _fetch(self, rows: slice, start: int, stop: int) -> Array:
        parts = [
            self._source.read(self._rows[rows], *span) for span in self._in_source(start, stop)
        ]
        return parts[0] if len(parts) == 1 else backend_of(parts[0]).xp.concat(parts, axis=-1)

    def _calibrate(self) -> tuple[Array, Array, Array]:
        """From a few short probes: each channel's offset, one size for all, and if it has one."""
        _, channels, total = self.shape
        length = min(_PROBE_LENGTH, total)
        starts = [(total - length) * (2 * part + 1) // (2 * _PROBES) for part in range(_PROBES)]
        parts = [self._fetch(slice(0, channels), start, start + length) for start in starts]
        parts = [widen(part, self.be.precision) for part in parts]
        home = backend_of(parts[0], precision_of(parts[0]))
        xp = home.xp
        middles, sizes = _probed(home, parts)
        # A value that the channel really takes, so that a constant channel becomes exactly 0.
        offset = percentiles(home, middles, None, 50)[0]
        sizes = middle(home, sizes)
        size = median(home, sizes, sizes > 0)
        measured = size > 1e-30
        # A power of two, so that scaling rounds nothing.
        size = 2.0 ** xp.round(xp.log2(xp.where(measured, size, 1.0)))
        return offset, size[:, None, None], home.real(measured)

    def _prepared(self, rows: slice, start: int, stop: int) -> Array:
        """In the source's library, or on the host for the host's data."""
        with on_device_of(self._source.array):
            x = self._fetch(rows, start, stop)
            if not isinstance(x, np.ndarray):
                return (widen(x, self.be.precision) - self._offset[:, rows, :]) * (1.0 / self._size)
        return Uncentred(x, self._offset[:, rows, :], 1.0 / self._size).centred(self._host)

    def _write(self, out: Array, where: tuple[slice, ...], rows: slice, part: slice) -> None:
        be = self.be
        if not isinstance(self._offset, np.ndarray):
            out[where] = move(be, self._prepared(rows, part.start, part.stop))
            return
        offset = self._offset[:, rows, :]
        if self._mapped is not None and be.on_host:
            for stored, own in placed(self._stored(rows, part), out[where][0]):
                _centred_values(be, stored, offset, 1.0 / self._size, out=own)
            return
        if self._mapped is not None:
            each = [self._uploaded(stored, offset[0]) for stored in self._stored(rows, part)]
            out[where] = (each[0] if len(each) == 1 else be.xp.concat(each, axis=-1))[None, ...]
            return
        x = self._fetch(rows, part.start, part.stop)
        if be.on_host:
            Uncentred(x, offset, 1.0 / self._size).centred(be, out=out[where])
        elif self._size.max() < _LARGEST_UNSCALED:
            # The host makes one pass, and the device does the scaling.
            out[where] = be.upload_filled(x.shape, partial(centre_into, x, offset)) * self._scale
        else:
            out[where] = be.asarray(self._prepared(rows, part.start, part.stop))

    def _uploaded(self, stored: Stored, offset: np.ndarray) -> Array:
        """(rows, samples). The file's own numbers travel, which are often half as many bytes."""
        be, (numbers, steps, _, gains) = self.be, stored
        level = stored.number_of(offset)
        if numbers.dtype == np.float32:
            level, sent = level.astype(be.host_dtype), np.ascontiguousarray(numbers)
        elif numbers.dtype.kind == "f" or numbers.itemsize > 4:  # a GDF may hold any kind
            sent, level = (
                (numbers - level).astype(be.host_dtype),
                np.zeros_like(level, be.host_dtype),
            )
        else:
            sent = np.ascontiguousarray(numbers, np.promote_types(numbers.dtype, np.int16))
            level = np.rint(level).astype(np.int32 if sent.itemsize == 2 else np.int64)
        factor = be.asarray(steps * gains / self._size[0])
        centred = _centred_numbers(be, be.upload(sent), be.upload(level), factor)
        return be.xp.reshape(centred, (len(level), -1))

    def load_windows(self, starts: np.ndarray, length: int) -> tuple[Array, np.ndarray]:
        """All rows of these windows without the gaps between them, and where each then starts."""
        spans = merge_spans(np.column_stack([starts, starts + length]))
        edges, rows = np.r_[0, np.cumsum(np.diff(spans))], slice(0, self.shape[1])
        out = self.be.empty((*self.shape[:2], int(edges[-1])))
        for span, place in zip(spans.tolist(), pairwise(edges.tolist()), strict=True):
            self._write(out, (slice(None), rows, slice(*place)), rows, slice(*span))
        which = np.searchsorted(spans[:, 1], starts, side="right")
        return out, starts - spans[which, 0] + edges[which]

    def in_place(self, starts: np.ndarray, length: int) -> Uncentred | None:
        """The source's own numbers for consecutive windows, if they lie in the host's memory."""
        if np.any(np.diff(starts) != length):
            return None
        rows, part = slice(0, self.shape[1]), slice(int(starts[0]), int(starts[-1]) + length)
        if self._mapped is not None:
            return self._as_records(part, length)
        array = self._source.array
        if not isinstance(array, np.ndarray) or array.dtype != self._offset.dtype:
            return None
        x = self._fetch(rows, part.start, part.stop)
        offset, size = self._offset[..., None], self._size[..., None]
        return Uncentred(self.be.frames(x, length, length), offset, 1.0 / size)

    def _as_records(self, part: slice, length: int) -> Uncentred | None:
        """If each window is one of the file's records, as in most EDF and BDF files."""
        assert self._mapped is not None
        # The file's beginning is tried first, and once: other layouts would be copied in vain.
        if length not in self._has_records:
            stop = min(2, self._source.shape[2] // length) * length
            first = next(self._mapped.stored(self._rows, 0, stop))
            self._has_records[length] = _are_records(first, stop, length)
        if not self._has_records[length]:
            return None
        stored = next(self._stored(slice(None), part))
        if not _are_records(stored, part.stop - part.start, length):
            return None
        factor = stored.steps * stored.gains / self._size[0]
        level = np.rint(stored.number_of(self._offset[0]))
        return Uncentred(stored.numbers.swapaxes(0, 1)[None], level[..., None], factor[..., None])

    def compute(self, rows: slice, samples: slice) -> Array:
        if self._stays and not self.budget.reserved:  # memory ran out
            self._stays, self._whole = False, None
        if not self._stays:
            return self._load(rows, samples)
        if self._whole is None:
            self._whole = self._load(slice(0, self.shape[1]), slice(0, self.shape[2]))
        return self._whole[:, rows, samples]

    def _load(self, rows: slice, samples: slice) -> Array:
        be = self.be
        if self._spool is not None:
            return be.asarray(self._spool.read(rows, samples.start, samples.stop)[None])
        items, count = self.shape[0], rows.stop - rows.start
        out = be.empty((items, count, samples.stop - samples.start))

        def fill(task: tuple[slice, slice]) -> None:
            some, part = task
            target = slice(part.start - samples.start, part.stop - samples.start)
            own = slice(rows.start + some.start, rows.start + some.stop)
            self._write(out, (slice(None), some, target), own, part)

        if self._source.sequential:
            step = min(_FILE_CHUNK, self.budget.block // 4) // (items * count)
            parts = pieces(samples.start, samples.stop, max(step, 256))
            for _ in (be.map if self.loads_apart else map)(
                fill, [(slice(0, count), own) for own in parts]
            ):
                pass
            return out
        tile = self.budget.tile // items
        tasks = [
            (some, part)
            for part in pieces(samples.start, samples.stop, max(tile // 8, 4096))
            for some in pieces(0, count, tile // (part.stop - part.start))
        ]
        for _ in be.map(fill, tasks):
            pass
        return out

    def prepare_for_rows(self, advance: Callable[[float], None]) -> None:
        """Make reading a few whole channels cheap."""
        items, channels, total = self.shape
        if self._source.sequential and self._spool is None and items == 1 and not self._stays:
            self._spool = Spool(
                lambda start, stop: self._prepared(slice(0, channels), start, stop)[0],
                (channels, total),
                self.be.host_dtype,
                min(_FILE_CHUNK, self.budget.block // 4),
                advance,
            )

    def close(self) -> None:
        if self._stays:
            self.budget.release()
        self._stays, self._whole = False, None
        if self._spool is not None:
            self._spool.close()


def filter_whole(budget: Budget, source: Source, rows: np.ndarray, fir: Fir) -> Array:
    """(rows, samples) of the first item, high-passed, in the data's units. NaN is read as 0."""
    whole = np.array([[0, source.shape[2]]])
    samples = Samples(budget, source, rows, whole)
    filtered = Filtered(Scrubbed(samples), fir, whole, samples.zero)
    return (filtered.read(slice(0, len(rows)), slice(0, source.shape[2])) * samples.size)[0, ...]
