"""A formula for CuPy, in CUDA C."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gpubad._backend.fusion.program import Program
from gpubad._backend.fusion.sizes import Trace
from gpubad._backend.kernels.spelling import Spelling, thread_count

THREADS = 128
_TYPES = {"bool": "bool", "int16": "short", "int32": "int", "int64": "long long"}
_TYPES |= {"float32": "float", "float64": "double"}
_TEMPLATES = {
    "given": "{0}",
    "load": "{array}[{0}]",
    "cast": "({type}){0}",
    "where": "{0} ? {1} : {2}",
    "lesser": "{0} < {1} ? {0} : {1}",
    "greater": "{0} > {1} ? {0} : {1}",
    "minimum": "{0} < {1} || {0} != {0} ? {0} : {1}",
    "maximum": "{0} > {1} || {0} != {0} ? {0} : {1}",
}
_FUNCTIONS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor"}
_BITS = {math.inf: "0x7ff0000000000000LL", -math.inf: "-0x10000000000000LL"}


class _C(Spelling):
    declare, assign = "{type} {name} = {value};", "{name} = {value};"
    store, quotient = "{array}[{offset}] = {value};", "{0} / {1}"
    loop = ("for (long long {name} = 0; {name} < {stop}; {name}++) {{", "}")

    def type_of(self, dtype: Any) -> str:
        return _TYPES[dtype.name]

    def number(self, value: Any, dtype: Any, *, varies: bool = False) -> str:
        return f"__longlong_as_double({_BITS[value]})" if value in _BITS else repr(value + 0)

    def template(self, op: str, dtype: Any) -> str:
        if op in _FUNCTIONS:
            return f"{_FUNCTIONS[op]}{'f' * (dtype.itemsize == 4)}({{0}})"
        return _TEMPLATES.get(op, "")


def source(program: Program) -> str:
    spelling = _C(program)
    parameters = [
        *(f"{_TYPES[dtype.name]}* a{place}" for place, dtype in enumerate(program.arrays.values())),
        *(f"{_TYPES[own.dtype.name]} g{place}" for place, own in enumerate(program.given)),
        "long long total",
    ]
    body = [
        "const long long index = (long long)blockIdx.x * blockDim.x + threadIdx.x;",
        "if (index >= total) return;",
        *spelling.body(),
    ]
    head = f'extern "C" __global__ void fused_formula({", ".join(parameters)}) {{'
    return "\n    ".join([head, *body]) + "\n}\n"


def numbers(program: Program, given: list[Any]) -> list[Any]:
    """The arguments that follow the arrays."""
    each = [own.dtype.type(given[own.detail]) for own in program.given]
    return [*each, np.int64(thread_count(program, given))]


@cache
def _kernel(text: str) -> Any:
    import cupy

    # Without contraction each operation rounds as it does on its own.
    return cupy.RawKernel(text, "fused_formula", options=("--fmad=false",))


class Kernel(NamedTuple):
    program: Program
    text: str

    def prepare(self, given: list[Any]) -> Callable[[list[Any]], None]:
        kernel, order = _kernel(self.text), list(self.program.arrays)
        rest = numbers(self.program, given)
        grid = (-(-int(rest[-1]) // THREADS),)
        return lambda arrays: kernel(grid, (THREADS,), (*(arrays[own] for own in order), *rest))


def build(program: Program, trace: Trace) -> Kernel:
    return Kernel(program, source(program))


def lasting_identity() -> str:
    """Empty, since a kernel is only text. CuPy keeps what it has compiled."""
    return ""
