"""The decorator for a function that may run as one kernel."""

import importlib
import math
from collections.abc import Callable, Iterator
from functools import partial, wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpubad._backend.fusion import recipes, terms
from gpubad._backend.kernels import fused

Outcome = TypeVar("Outcome")

_DTYPES = tuple(map(np.dtype, ("bool", "int16", "int32", "int64", "float32", "float64")))
# A kernel reduces a row in order and on one thread. Past this length a sum would lose digits, and a
# GPU would stand idle.
_LONGEST_REDUCTION = 8192
_MOST_PLANS = 4096


class _Plan(NamedTuple):
    """For arguments of one layout."""

    launch: Callable[[list[Any]], None]
    tables: list[np.ndarray]
    outputs: list[tuple[tuple[int, ...], str]]
    form: Any


class _Layout(NamedTuple):
    dtype: np.dtype
    shape: tuple[int, ...]
    #: In bytes.
    strides: tuple[int, ...]


_plans: dict[Any, _Plan | None] = {}
_recipes: dict[str, list[recipes.Recipe]] = {}
_translations = 0


def formula(function: Callable[..., Outcome]) -> Callable[..., Outcome]:
    """For a function of a backend, arrays, floats and constants, or tuples of those. A constant
    is hashable, and its `repr` tells it from any other.

    Where the backend has the kernel for it, the function is translated once and then runs without
    intermediate arrays. It may use arithmetic, views, gathers, reductions, and sorts of short rows.
    It must depend on nothing but its arguments, and change none. Its result is an array or a tuple
    of arrays, which must not be changed either. With `out=`, the one array is written there.
    A method of a named tuple takes the backend after `self`.
    """
    if function.__code__.co_varnames[:2] == ("self", "be"):
        turned = formula(wraps(function)(lambda be, own, *a, **k: function(own, be, *a, **k)))
        return wraps(function)(lambda own, be, *a, **k: turned(be, own, *a, **k))

    def portable(be: Any, args: tuple[Any, ...], options: dict[str, Any], out: Any) -> Any:
        result = function(be, *args, **options)
        if out is None:
            return result
        out[...] = result
        return out

    @wraps(function)
    def call(be: Any, *args: Any, out: Any = None, **options: Any) -> Any:
        kernel = fused.kernel_for(be, "formula")
        if kernel is not None:
            try:
                result = _fused(function, be, kernel, (args, tuple(options.items()), out))
            except Exception as error:
                fused.retire(be, kernel, error)
            else:
                if result is not None:
                    return result
        return portable(be, args, options, out)

    return call


def _described(be: Any, values: Any, arrays: list[Any]) -> Any:
    """A key for a tuple or list of `values`, whose arrays are gathered on the way."""
    key: list[Any] = [type(values)]
    for value in values:
        if type(value) is be.plain_array:  # as below, without two calls
            arrays.append(value)
            key.append((_Layout, (value.dtype, value.shape, value.strides)))
        elif be.holds(value):
            arrays.append(value)
            key.append((_Layout, be.layout(value)))
        elif isinstance(value, (tuple, list)):
            key.append(_described(be, value, arrays))
        else:
            key.append((type(value), value))
    return tuple(key)


def _fused(function: Any, be: Any, kernel: str, arguments: Any) -> Any:
    arrays: list[Any] = []
    described = _described(be, arguments, arrays)
    key = (function, kernel, be.precision, be.fewest_fused, described)
    plan = _plans.get(key, False)
    if plan is False:
        if len(_plans) >= _MOST_PLANS:
            _plans.clear()
        plan = _plans[key] = _plan(function, be, kernel, described)
    if not isinstance(plan, _Plan):
        return None
    made = [be.allocate(*own) for own in plan.outputs]
    plan.launch([*arrays, *map(be.constant, plan.tables), *made])
    if plan.form is None:
        return made[0]
    return getattr(plan.form, "_make", plan.form)(made) if made else arguments[-1]


def _rebuilt(described: Any, change: Callable[[Any], Any]) -> Any:
    """The arguments again, with `change` made to each float and to each array's layout."""
    kind, *parts = described
    if kind is _Layout:
        return change(_Layout(*parts[0]))
    if issubclass(kind, tuple | list):
        return getattr(kind, "_make", kind)([_rebuilt(own, change) for own in parts])
    return change(parts[0]) if issubclass(kind, float) else parts[0]


def _plan(function: Any, be: Any, kernel: str, described: Any) -> _Plan | None:
    leaves: list[Any] = []
    _rebuilt(described, leaves.append)
    layouts = [own for own in leaves if isinstance(own, _Layout)]
    sizes = [math.prod(own.shape) for own in layouts]
    if not all(map(_is_plain, layouts)) or max(sizes, default=0) < be.fewest_fused or 0 in sizes:
        return None
    given = [number for own in leaves for number in _numbers(own)]

    def call(tracer: Any, stand_ins: Iterator[Any]) -> tuple[Any, Any]:
        args, options, out = _rebuilt(described, lambda _: next(stand_ins))
        return function(tracer, *args, **dict(options)), out

    def translate() -> recipes.Recipe:
        dtypes = [own.dtype if isinstance(own, _Layout) else be.host_dtype for own in leaves]
        shapes = [own.shape if isinstance(own, _Layout) else None for own in leaves]
        return _loaded("translation").translate(
            call, be.precision, dtypes, shapes, given, module.build
        )

    module = fused.verified(be, kernel, "formula", partial(_check, be))
    kind = _spelled((function, _rebuilt(described, _kind)))
    identity = f"{kernel} {be.precision} {kind} {module.lasting_identity()}"
    recipe = _recipe(identity, given, translate)
    lengths = (own for own, rounds in recipe.reduced if rounds or not be.on_host)
    if any(terms.evaluate(own, given) > _LONGEST_REDUCTION for own in lengths):
        return None
    outputs = [
        (tuple(terms.evaluate(own, given) for own in shape), dtype.name)
        for dtype, shape in recipe.outputs
    ]
    return _Plan(recipe.kernel.prepare(given), recipe.tables, outputs, recipe.form)


def _loaded(module: str) -> Any:
    """By name, like a kernel: it builds on the backends, whose own methods are formulas."""
    return importlib.import_module(f"gpubad._backend.fusion.{module}")


def _check(be: Any) -> None:
    _loaded("check").check_translation(be)


def _recipe(
    identity: str, given: list[Any], translate: Callable[[], recipes.Recipe]
) -> recipes.Recipe:
    global _translations
    with fused.lock():
        if identity not in _recipes:
            _recipes[identity] = recipes.saved(identity)
        known = _recipes[identity]
        found = next((own for own in known if own.serves(given)), None)
        if found is None:
            known.append(found := translate())
            recipes.save(identity, known)
            _translations += 1
    return found


def translations() -> int:
    """How many kernels this process has had to make, since it did not find them on disk."""
    return _translations


def _spelled(value: Any) -> str:
    """The same in every process."""
    if isinstance(value, tuple | list):
        return f"{type(value).__qualname__}({', '.join(map(_spelled, value))})"
    return f"{value.__module__}.{value.__qualname__}" if callable(value) else repr(value)


def _is_plain(layout: _Layout) -> bool:
    known = layout.dtype is not None and layout.dtype in _DTYPES
    return known and not any(step % layout.dtype.itemsize for step in layout.strides)


def _numbers(leaf: Any) -> list[Any]:
    if not isinstance(leaf, _Layout):
        return [float(leaf)]
    return [*leaf.shape, *(step // leaf.dtype.itemsize for step in leaf.strides)]


def _kind(leaf: Any) -> str:
    """All that a translation takes for granted of an argument."""
    if not isinstance(leaf, _Layout):
        return "float"
    steps = _numbers(leaf)[len(leaf.shape) :]
    axes = [
        length > 1 and (length > terms.SHORT_AXIS, step if step in (0, 1) else None)
        for length, step in zip(leaf.shape, steps, strict=True)
    ]
    return f"{leaf.dtype} {axes}"
