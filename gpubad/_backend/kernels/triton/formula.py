"""A formula for torch on CUDA, in Triton."""

import hashlib
import linecache
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import triton
import triton.language as tl

from gpubad._backend.fusion.program import Program
from gpubad._backend.fusion.sizes import Trace
from gpubad._backend.kernels.spelling import Spelling, thread_count

BLOCK = 128
_TEMPLATES = {
    "given": "tl.full([], 0, {type}) + {0}",
    "load": "tl.load({array} + {0} + 0 * index)",
    "cast": "{0}.to({type})",
    "where": "tl.where({0}, {1}, {2})",
    "lesser": "tl.minimum({0}, {1})",
    "greater": "tl.maximum({0}, {1})",
    "minimum": "tl.where(({0} < {1}) | ({0} != {0}), {0}, {1})",
    "maximum": "tl.where(({0} > {1}) | ({0} != {0}), {0}, {1})",
    "abs": "tl.abs({0})",
    "sqrt": "tl.sqrt({0})",
    "floor": "tl.floor({0})",
}
# In float32 the plain ones are approximate.
_ROUNDED = {"div": "tl.div_rn({0}, {1})", "sqrt": "tl.sqrt_rn({0})"}


class _Triton(Spelling):
    """Sizes are scalars, and all else has a value for each thread."""

    declare = assign = "{name} = {value}"
    store = "tl.store({array} + {offset} + 0 * index, {value}, mask=inside)"
    loop, quotient = (
        ("for {name}_ in range(0, {stop}):\n    {name} = tl.full([], 0, tl.int64) + {name}_",),
        "{0} // {1}",
    )

    def type_of(self, dtype: Any) -> str:
        return "tl.int1" if dtype.kind == "b" else f"tl.{dtype.name}"

    def number(self, value: Any, dtype: Any, *, varies: bool = False) -> str:
        spelled = f'float("{value}")' if "inf" in repr(value) else repr(value + 0)
        size = "BLOCK" if varies or dtype.kind != "i" else ""
        return f"tl.full([{size}], {spelled}, {self.type_of(dtype)})"

    def template(self, op: str, dtype: Any) -> str:
        if op == "given" and dtype.kind == "f":
            return "tl.full([BLOCK], 0, {type}) + {0}"
        return (_ROUNDED if dtype.name == "float32" else {}).get(op) or _TEMPLATES.get(op, "")


def source(program: Program) -> str:
    parameters = [f"a{place}" for place in range(len(program.arrays))]
    # Triton would pass any float as float32.
    parameters += [
        f"g{place}{': tl.float64' * (own.dtype.name == 'float64')}"
        for place, own in enumerate(program.given)
    ]
    body = [
        "index = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)",
        "inside = index < total",
        "index = tl.where(inside, index, 0)",
        *_Triton(program).body(),
    ]
    head = f"def fused_formula({', '.join(parameters)}, total, BLOCK: tl.constexpr):"
    return "\n    ".join([head, *body]) + "\n"


@cache
def kernel(text: str) -> Any:
    filename = f"<gpubad formula {hashlib.sha256(text.encode()).hexdigest()[:12]}>"
    # Triton reads a kernel's text through `inspect`, which looks here.
    linecache.cache[filename] = (len(text), None, text.splitlines(keepends=True), filename)
    scope: dict[str, Any] = {"tl": tl, "__name__": __name__}
    exec(compile(text, filename, "exec"), scope)
    code = scope["fused_formula"].__code__
    # Or it would compile anew for each size and alignment.
    arguments = list(code.co_varnames[: code.co_argcount - 1])
    return triton.jit(scope["fused_formula"], do_not_specialize=arguments)


class Kernel(NamedTuple):
    program: Program
    text: str

    def prepare(self, given: list[Any]) -> Callable[[list[Any]], None]:
        total, order = thread_count(self.program, given), list(self.program.arrays)
        launch = kernel(self.text)[(triton.cdiv(total, BLOCK),)]
        rest = [*(given[own.detail] for own in self.program.given), total]
        return lambda arrays: launch(
            *(arrays[own] for own in order), *rest, BLOCK=BLOCK, enable_fp_fusion=False
        )


def build(program: Program, trace: Trace) -> Kernel:
    return Kernel(program, source(program))


def lasting_identity() -> str:
    """Empty, since a kernel is only text. Triton keeps what it has compiled."""
    return ""
