"""Compiles a kernel for this processor, keeps it on disk, and calls it without the GIL."""

import ctypes
import hashlib
from collections.abc import Callable
from functools import cache, lru_cache, wraps
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import numpy as np
from llvmlite import binding

from gpubad._backend.kernels import fused, store
from gpubad._backend.kernels.cpu.code import INT, Code
from gpubad._backend.kernels.cpu.memory import Memory

# An array is passed as the object itself, in which NumPy's ABI puts the address of its data first.
_DATA_FIELD = object.__basicsize__
# Rows, whose starts then take a quarter of a megabyte.
_MOST_REMEMBERED = 1 << 15


class Processor(NamedTuple):
    name: str
    features: str

    @property
    def vector_bytes(self) -> int:
        features = self.features.split(",")
        return 64 if "+avx512bw" in features else 32 if "+avx2" in features else 16

    @property
    def has_masks(self) -> bool:
        return self.vector_bytes == 64


@cache
def processor() -> Processor:
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:
        return Processor("", "")
    if "+avx2" in features.split(","):
        # Or LLVM spells a gather out lane by lane, which is no quicker to run and slow to compile.
        features += ",+fast-gather"
    return Processor(binding.get_host_cpu_name(), features)


def lanes_of(dtype: Any) -> int:
    return processor().vector_bytes // np.dtype(dtype).itemsize


def _new_machine() -> Any:
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(*processor(), opt=1, jit=True)


_machine = cache(_new_machine)


@cache
def _engine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.check_jit_execution()
    return binding.create_mcjit_compiler(binding.parse_assembly(""), _new_machine())


@cache
def makers() -> bytes:
    """All that the machine code depends on, beside a kernel's name and constants."""
    here = Path(__file__).parent
    sources = [*here.glob("*.py"), here.parent / "network.py", *here.parents[1].glob("fusion/*.py")]
    setting = repr((llvmlite.__version__, binding.get_process_triple(), processor(), _DATA_FIELD))
    return hashlib.sha256(
        b"".join([setting.encode(), *map(Path.read_bytes, sorted(sources))])
    ).digest()


def _machine_code(
    name: str, write: Callable[..., None], lanes: int, kinds: tuple[Any, ...]
) -> bytes:
    code = Code(len(kinds), lanes, processor().has_masks)
    write(
        code,
        *(
            own if kind is None else Memory(code, Memory(code, own + _DATA_FIELD, INT)[0], kind)
            for own, kind in zip(code.arguments, kinds, strict=True)
        ),
    )
    module, machine = binding.parse_assembly(code.text(name)), _machine()
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    builder = binding.create_pass_builder(machine, binding.create_pipeline_tuning_options(1))
    # The code is vectorised already. LLVM's usual passes would double the wait, and gain nothing.
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()  # keeps variables in registers
    passes.run(module, builder)
    return bytes(machine.emit_object(module))


_loaded: dict[str, "Function"] = {}


class Function:
    """Machine code, loaded. `kinds` has each array's dtype, and None for an integer."""

    def __init__(self, name: str, kinds: tuple[Any, ...], code: bytes) -> None:
        self._identity, engine = (name, kinds), _engine()
        engine.add_object_file(binding.ObjectFileRef.from_data(code))
        engine.finalize_object()
        types = (ctypes.c_int64 if kind is None else ctypes.py_object for kind in kinds)
        self.call = ctypes.CFUNCTYPE(None, *types)(engine.get_function_address(name))

    def __reduce__(self) -> tuple[Any, ...]:
        return _function, self._identity


def _function(
    name: str, kinds: tuple[Any, ...], make: Callable[[], bytes] | None = None
) -> Function:
    with fused.lock():
        if name not in _loaded:
            _engine()
            code = store.read(name)
            if code is None:
                if make is None:
                    raise LookupError(name)
                store.write(name, code := make())
            _loaded[name] = Function(name, kinds, code)
        return _loaded[name]


def compiled(
    write: Callable[..., Any], identity: Any, lanes: int, kinds: tuple[Any, ...]
) -> Function:
    """What `write(code, *arguments)` spells. The `repr` of `identity` tells it from any other."""
    text = repr((identity, lanes, kinds)).encode()
    name = f"gpubad_{hashlib.sha256(makers() + text).hexdigest()[:32]}"
    return _function(name, kinds, lambda: _machine_code(name, write, lanes, kinds))


def kernel(write: Callable[..., None]) -> Callable[..., None]:
    """For a function of a `Code`, arrays, integers, and constants by keyword. It is then called
    without the first. Its vectors suit its first array, and its arrays must be contiguous, or come
    with their strides."""
    variants: dict[Any, Any] = {}

    @wraps(write)
    def call(*args: Any, **constants: Any) -> None:
        kinds = tuple(own.dtype if isinstance(own, np.ndarray) else None for own in args)
        key = (*[getattr(own, "str", "") for own in kinds], *constants.items())
        if key not in variants:
            variants[key] = compiled(
                lambda *own: write(*own, **constants),
                (write.__module__, write.__name__, constants),
                lanes_of(args[0].dtype),
                kinds,
            )
        variants[key].call(*args)

    return call


def aligned_zeros(size: int, dtype: np.dtype) -> np.ndarray:
    """A buffer whose vectors do not straddle cache lines."""
    spare = np.zeros(size + 64, dtype)
    start = -spare.ctypes.data % 64 // spare.itemsize
    return spare[start : start + size]


def rows_of(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`x` with adjacent samples, and the offset at which each of its rows starts."""
    if x.strides[-1] != x.itemsize or any(step % x.itemsize for step in x.strides):
        x = x.copy()
    return x, row_starts(x)


def row_starts(x: np.ndarray) -> np.ndarray:
    """Shared between callers, so it must not be changed."""
    starts = _remembered_starts if x.size <= _MOST_REMEMBERED * x.shape[-1] else _starts
    return starts(x.shape[:-1], x.strides[:-1], x.itemsize)


def _starts(shape: tuple[int, ...], strides: tuple[int, ...], itemsize: int) -> np.ndarray:
    starts = np.zeros(1, np.int64)
    for size, step in zip(shape, strides, strict=True):
        starts = (starts[:, None] + np.arange(size) * (step // itemsize)).ravel()
    return starts


_remembered_starts = lru_cache(maxsize=32)(_starts)
