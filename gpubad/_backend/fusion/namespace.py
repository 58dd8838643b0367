"""The part of the Array API that a formula may use, for stand-ins."""

import builtins
from collections.abc import Sequence
from functools import partial, partialmethod, reduce
from typing import Any

import numpy as np

from gpubad._backend.fusion import terms
from gpubad._backend.fusion.arrays import Index, Traced, as_traced, elementwise, stacked
from gpubad._backend.fusion.sizes import Length, Trace, Unrolled, broadcast
from gpubad._backend.fusion.terms import BOOL, INT, Term


class Namespace:
    bool, int16, int32, int64 = BOOL, np.dtype("int16"), np.dtype("int32"), INT
    float32, float64 = np.dtype("float32"), np.dtype("float64")
    where, minimum, maximum, abs, sqrt, floor, logical_and = (
        staticmethod(partial(elementwise, op))
        for op in ("where", "minimum", "maximum", "abs", "sqrt", "floor", "and")
    )
    stack = staticmethod(stacked)

    def __init__(self, trace: Trace) -> None:
        self._trace = trace

    def astype(self, x: Traced, dtype: Any, copy: Any = None) -> Traced:
        return as_traced(x, np.dtype(dtype))

    def clip(self, x: Traced, min: Any = None, max: Any = None) -> Traced:
        x = x if min is None else elementwise("maximum", min, x)
        return x if max is None else elementwise("minimum", max, x)

    def ceil(self, x: Traced) -> Traced:
        return -elementwise("floor", -x)

    def sign(self, x: Traced) -> Traced:
        return as_traced(x > 0, x.dtype) - as_traced(x < 0, x.dtype)

    def isfinite(self, x: Traced) -> Traced:
        return elementwise("lt", elementwise("abs", x), np.inf)

    def full(self, shape: Sequence[Length], value: Any, dtype: Any, device: Any = None) -> Traced:
        return self.broadcast_to(as_traced(value, dtype), shape)

    def zeros_like(self, x: Traced) -> Traced:
        return self.full(x.shape, 0, x.dtype)

    def ones_like(self, x: Traced) -> Traced:
        return self.full(x.shape, 1, x.dtype)

    def arange(self, stop: Length, device: Any = None) -> Traced:
        return Traced((stop,), INT, lambda index: index[0])

    # Views

    def broadcast_to(self, x: Traced, shape: Sequence[Length]) -> Traced:
        return Traced(broadcast(tuple(shape), x.shape), x.dtype, x.at)

    def permute_dims(self, x: Traced, axes: Sequence[int]) -> Traced:
        back = np.argsort(axes).tolist()
        return x.view([x.shape[axis] for axis in axes], lambda index: [index[own] for own in back])

    def moveaxis(self, x: Traced, source: int, destination: int) -> Traced:
        axes = list(range(x.ndim))
        axes.insert(destination % x.ndim, axes.pop(source))
        return self.permute_dims(x, axes)

    def matrix_transpose(self, x: Traced) -> Traced:
        return self.moveaxis(x, -1, -2)

    def unstack(self, x: Traced, axis: int = 0) -> tuple[Traced, ...]:
        lead = [slice(None)] * (axis % x.ndim)
        return tuple(x[(*lead, place, ...)] for place in range(x.shape[axis]))

    def concat(self, arrays: Sequence[Traced], axis: int = 0) -> Traced:
        """For short axes."""
        return stacked([part for own in arrays for part in self.unstack(own, axis)], axis)

    def take(self, x: Traced, indices: Traced, axis: int) -> Traced:
        axis %= x.ndim
        return x.view(
            (*x.shape[:axis], *indices.shape, *x.shape[axis + 1 :]),
            lambda at: (*at[:axis], indices.at(at[axis : axis + 1]), *at[axis + 1 :]),
        )

    def take_along_axis(self, x: Traced, indices: Traced, axis: int = -1) -> Traced:
        """Along the last axis."""
        shape = (*broadcast(x.shape[:-1], indices.shape[:-1]), indices.shape[-1])
        return x.view(shape, lambda index: (*index[:-1], indices.at(index)))

    # Reductions

    def _reduced(self, op: str, x: Traced, axis: Any, keepdims: Any = False) -> Traced:
        axes = sorted(own % x.ndim for own in (axis if isinstance(axis, tuple) else (axis,)))
        result = x
        for own in reversed(axes):
            result = self._along(op, result, own)
        kept = tuple(slice(None) if keepdims or own not in axes else 0 for own in range(x.ndim))
        return result[kept]

    def _along(self, op: str, x: Traced, axis: int) -> Traced:
        """Leaves `axis` with a length of one. A short inner axis needs no loop."""
        length, lead = x.shape[axis], [slice(None)] * axis
        if (
            isinstance(length, Unrolled)
            or length == 1
            or (axis < x.ndim - 1 and length <= terms.SHORT_AXIS)
        ):
            return reduce(partial(elementwise, op), self.unstack(x, axis))[(*lead, None, ...)]

        def at(index: Index) -> Term:
            counter = self._trace.counter(builtins.max(own.depth for own in index), length)
            each = x.at((*index[:axis], counter, *index[axis + 1 :]))
            return terms.make("reduce", x.dtype, op, counter, each)

        return Traced((*x.shape[:axis], 1, *x.shape[axis + 1 :]), x.dtype, at)

    sum, any, all, max, min = (
        partialmethod(_reduced, "add"),
        partialmethod(_reduced, "or"),
        partialmethod(_reduced, "and"),
        partialmethod(_reduced, "maximum"),
        partialmethod(_reduced, "minimum"),
    )

    def mean(self, x: Traced, axis: int, keepdims: Any = False) -> Traced:
        return elementwise("div", self.sum(x, axis, keepdims), x.shape[axis])

    def _place_of(self, op: str, x: Traced, axis: int, keepdims: Any = False) -> Traced:
        is_it = (x == self._reduced(op, x, axis, True)) | (x != x)
        places = self.arange(x.shape[axis])[(..., *[None] * (x.ndim - 1 - axis % x.ndim))]
        places = elementwise("where", is_it, as_traced(places, self.int32), x.shape[axis])
        return as_traced(self.min(places, axis, keepdims), INT)

    argmax, argmin = partialmethod(_place_of, "maximum"), partialmethod(_place_of, "minimum")
