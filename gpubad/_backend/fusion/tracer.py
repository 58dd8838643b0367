"""The backend that a formula is given while it runs on stand-ins."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpubad._backend.base import Array, Backend
from gpubad._backend.fusion import terms
from gpubad._backend.fusion.arrays import Index, Traced, elementwise, stacked, stored
from gpubad._backend.fusion.namespace import Namespace
from gpubad._backend.fusion.sizes import Trace, term_of
from gpubad._backend.kernels.network import TALLEST_STACK, sorting_network


class Tracer(Backend):
    name = "tracer"
    network_size = TALLEST_STACK

    def __init__(self, trace: Trace, precision: str, arrays: int) -> None:
        super().__init__(Namespace(trace), None, precision)
        #: Host tables that the formula uses. They are numbered after its `arrays` arguments.
        self.tables: list[np.ndarray] = []
        self._first_table = arrays

    def upload(self, host: np.ndarray) -> Array:
        if host.size == 1:
            return self.xp.full(host.shape, host.item(), host.dtype)
        host = np.ascontiguousarray(host)
        self.tables.append(host)
        strides = tuple(terms.number(step // host.itemsize) for step in host.strides)
        return stored(self._first_table + len(self.tables) - 1, host.shape, strides, host.dtype)

    def arange(self, stop: int) -> Array:
        return self.xp.arange(stop)

    def lesser(self, a: Array, b: Array) -> Array:
        return elementwise("lesser", a, b)

    def greater(self, a: Array, b: Array) -> Array:
        return elementwise("greater", a, b)

    def sort(self, x: Array, *, overwrite: bool = False) -> Array:
        """For short rows."""
        wires = list(self.xp.unstack(x, axis=-1))
        for i, j in sorting_network(len(wires)):
            wires[i], wires[j] = self.lesser(wires[i], wires[j]), self.greater(wires[i], wires[j])
        return stacked(wires, -1)

    def frames(self, x: Array, length: int, step: int) -> Array:
        def source(index: Index) -> Index:
            start = terms.apply("mul", index[-2], term_of(step))
            return (*index[:-2], terms.apply("add", start, index[-1]))

        return x.view((*x.shape[:-1], (x.shape[-1] - length) // step + 1, length), source)

    def take_rows(self, x: Array, index: Array) -> Array:
        return x.view(
            (*index.shape, *x.shape[2:]),
            lambda at: (at[0], index.at(at[: index.ndim]), *at[index.ndim :]),
        )

    def weighted_rows(self, x: Array, index: Array, weights: Array) -> Array:
        each = self.take_rows(x, index) * weights[(..., *[None] * (x.ndim - 2))]
        return self.xp.sum(each, axis=2)

    def project(self, x: Array, columns: np.ndarray) -> Array:
        """For a few columns. Each is summed over the stretch in which it is not zero."""
        sums: list[Traced] = []
        for column, part in zip(columns.T, _stretches(columns.T != 0), strict=True):
            if part is None:
                sums.append(self.xp.zeros_like(x[..., 0]))
            elif (column[part] == 1).all():
                sums.append(self.xp.sum(x[..., part], axis=-1))
            else:
                sums.append(self.vecdot(x[..., part], self.asarray(column[part])))
        return stacked(sums, -1)


def _stretches(used: np.ndarray) -> Sequence[Any]:
    """For each row of flags, a slice or None. Those that overlap are one, and so one loop."""
    spans = [np.flatnonzero(row)[[0, -1]].tolist() if row.any() else None for row in used]
    merged: list[list[int]] = []
    for first, last in sorted(filter(None, spans)):
        if merged and first <= merged[-1][1]:
            merged[-1][1] = max(last, merged[-1][1])
        else:
            merged.append([first, last])
    return [own and next(slice(a, b + 1) for a, b in merged if a <= own[0] <= b) for own in spans]
