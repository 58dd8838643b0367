"""What can be proved about the GPU code without a GPU."""

import ast
import ctypes
import inspect
import re
import shutil
import subprocess
import warnings
from functools import partial, reduce

import numpy as np
import pytest
from support import ROOT, expected_spreads, faulty, noise, python, run

from gpubad._backend import Backend, base
from gpubad._backend.fusion import formula as formulas
from gpubad._backend.fusion.program import Store, walk
from gpubad._backend.kernels import fused, ranks
from gpubad._backend.kernels.cuda import formula as cuda_formula
from gpubad._backend.kernels.cuda import spreads as cuda_spreads
from gpubad._backend.numpy_backend import NumpyBackend
from gpubad._engine import run as engine

SIZES = pytest.mark.parametrize(("size", "lower"), [(50, False), (50, True), (5, False)])


def expected_median(x, lower):
    return np.sort(x, axis=1)[:, (x.shape[1] - 1) // 2] if lower else np.median(x, axis=1)


@pytest.fixture
def as_cuda(monkeypatch):
    """Makes NumPy backends that spell formulas in CUDA C, and leave `launch` to run them."""
    monkeypatch.setenv("GPUBAD_KERNELS", "1")
    monkeypatch.setattr(formulas, "_plans", {})
    monkeypatch.setattr(fused, "_verified", set())

    def backend(precision, launch):
        be = NumpyBackend(precision)
        be.kernels, be.fewest_fused = {"formula": "cuda.formula"}, 1
        monkeypatch.setattr(cuda_formula.Kernel, "prepare", lambda *own: partial(launch, *own))
        return be

    return backend


@pytest.fixture
def programs(as_cuda, monkeypatch):
    """Those of the self-check and of one more call, which are not run."""

    def gather(precision, function, *args):
        found = []
        monkeypatch.setattr(fused, "compare", lambda *_: None)
        function(as_cuda(precision, lambda kernel, *_: found.append(kernel.program)), *args)
        assert len(found) == 3
        return found

    return gather


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_cuda_source_compiles_with_nvrtc(programs, precision):
    nvrtc = pytest.importorskip("cupy_backends.cuda.libs.nvrtc")
    pytest.importorskip("nvidia.cuda_nvrtc")
    samples = programs(precision, Backend.median_of, np.ones((2, 50, 9), precision))
    for source in (*map(cuda_formula.source, samples), cuda_spreads.source(precision)):
        program = nvrtc.createProgram(source, "kernel.cu", [], [])
        nvrtc.compileProgram(program, ["--gpu-architecture=compute_80"])
        assert b".entry fused_" in nvrtc.getPTX(program)


# A block of three real threads, with shared memory, barriers and atomics.
BLOCK_ON_THE_HOST = """
#include <pthread.h>
#include <thread>
#define __global__
#define __device__
#define __launch_bounds__(threads)
#define __shared__ static
#define __syncthreads() pthread_barrier_wait(&barrier)
#define atomicAdd(target, value) __sync_fetch_and_add(target, value)
static pthread_barrier_t barrier;
static thread_local struct { unsigned x; } blockIdx, threadIdx, blockDim;
template <class T> void atomicMin(T* target, T value) {
    for (T seen = *target; value < seen; seen = *target)
        __sync_bool_compare_and_swap(target, seen, value);
}
KERNEL
extern "C" void launch(real* rows, real* out, int count, int n, long long* rank, real* past) {
    pthread_barrier_init(&barrier, 0, 3);
    for (int block = 0; block < count; block++) {
        auto work = [=](int thread) {
            blockIdx.x = block, threadIdx.x = thread, blockDim.x = 3;
            fused_spreads(rows, out, n, 1, 1, rank[0], rank[1], rank[2], past[0], past[1], past[2]);
        };
        std::thread a(work, 0), b(work, 1), c(work, 2);
        a.join(), b.join(), c.join();
    }
}
"""


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_cuda_selection_built_for_the_host(tmp_path, precision):
    if shutil.which("g++") is None:
        pytest.skip("needs g++")
    source = BLOCK_ON_THE_HOST.replace("KERNEL", cuda_spreads.source(precision))
    (tmp_path / "host.cpp").write_text(source)
    build = ["g++", "-shared", "-fPIC", "-pthread", "host.cpp", "-o", "host.so"]
    subprocess.run(build, cwd=tmp_path, check=True)
    for n in (1, 2, 7, 100, 333):
        x = np.vstack([noise(2, n), noise(2, n).round(), np.zeros((1, n))]).astype(precision)
        out, (rank, past) = np.empty((5, 2), precision), ranks.quartile_ranks(n)
        rank, past = np.array(rank, np.int64), np.array(past, precision)
        library = ctypes.CDLL(str(tmp_path / "host.so"))
        library.launch(x.ctypes, out.ctypes, 5, n, rank.ctypes, past.ctypes)
        assert np.allclose(out, expected_spreads(x), rtol=0, atol=8 * np.finfo(precision).eps)


GRID_ON_THE_HOST = """
#include <math.h>
#include <string.h>
#define __global__
static struct { unsigned x; } blockIdx, blockDim, threadIdx;
static double __longlong_as_double(long long bits) { double x; memcpy(&x, &bits, 8); return x; }
template <class... T> void launch(void (*kernel)(T...), long long total, T... args) {
    blockDim.x = 128;
    for (blockIdx.x = 0; blockIdx.x * 128 < total; blockIdx.x++)
        for (threadIdx.x = 0; threadIdx.x < 128; threadIdx.x++) kernel(args...);
}
"""


def built_for_the_host(folder, texts):
    """A function that launches any of these kernels, one thread after another."""
    if shutil.which("g++") is None:
        pytest.skip("needs g++")
    source = GRID_ON_THE_HOST
    for number, text in enumerate(texts):
        parameters = text[text.index("(") + 1 : text.index(")")]
        names = ", ".join(own.split()[-1] for own in parameters.split(", "))
        source += text.replace("fused_formula", f"kernel{number}")
        source += f'extern "C" void run{number}({parameters}) '
        source += f"{{ launch(kernel{number}, total, {names}); }}\n"
    name = str(folder / f"host{len(list(folder.iterdir()))}.so")
    build = ["g++", "-shared", "-fPIC", "-ffp-contract=off", "-xc++", "-", "-o", name]
    subprocess.run(build, input=source.encode(), check=True)
    library = ctypes.CDLL(name)

    def launch(kernel, given, arrays):
        pointers = (ctypes.c_void_p(arrays[own].ctypes.data) for own in kernel.program.arrays)
        numbers = cuda_formula.numbers(kernel.program, given)
        numbers = (np.ctypeslib.as_ctypes_type(own.dtype)(own.item()) for own in numbers)
        library[f"run{texts.index(kernel.text)}"](*pointers, *numbers)

    return launch


@SIZES
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_cuda_arithmetic_built_for_the_host(tmp_path, as_cuda, programs, size, lower, precision):
    x, out = noise(3, size, 101).astype(precision), np.full(400, 7, precision)
    texts = list(map(cuda_formula.source, programs(precision, _median, x, lower, out)))
    formulas._plans.clear()
    _median(as_cuda(precision, built_for_the_host(tmp_path, texts)), x, lower, out)
    assert np.array_equal(out[:303].reshape(3, 101), expected_median(x, lower))
    assert np.all(out[303:] == 7)


def _median(be, x, lower, out):
    base.formula(base._median_of)(be, x, 1, lower, out=out[:303].reshape(3, 101))


def test_all_of_auto_in_cuda_c_built_for_the_host(tmp_path, as_cuda, monkeypatch):
    """As on a GPU, no step is skipped because its data is harmless. As in a later process, the
    translations come from the disk."""
    s, texts = faulty(), {}
    monkeypatch.setenv("GPUBAD_CACHE", str(tmp_path))
    monkeypatch.setenv("GPUBAD_KERNELS", "0")
    expected = run(s)
    monkeypatch.setenv("GPUBAD_KERNELS", "1")
    monkeypatch.setattr(NumpyBackend, "on_host", False)
    monkeypatch.setattr(NumpyBackend, "may_have", Backend.may_have)
    monkeypatch.setattr(NumpyBackend, "most", Backend.most)

    def on(launch):
        formulas._plans.clear()
        fused._verified.clear()
        monkeypatch.setattr(formulas, "_recipes", {})
        monkeypatch.setattr(engine, "choose_backend", lambda *_: as_cuda("float32", launch))
        return run(s)

    def gather(kernel, given, arrays):
        texts[kernel.text] = None
        for step in walk(kernel.program.steps):
            if isinstance(step, Store):
                arrays[step.array][...] = 0

    with monkeypatch.context() as dry, warnings.catch_warnings(action="ignore"):
        dry.setattr(fused, "compare", lambda *_: None)
        dry.setattr(NumpyBackend, "inverse", lambda _, x: x)
        on(gather)
    translated = formulas.translations()
    result = on(built_for_the_host(tmp_path, list(texts)))
    assert formulas.translations() == translated >= len(texts)
    assert len(texts) > 100 and result.by_criterion == expected.by_criterion
    assert result.episodes == expected.episodes and result.bads == [3, 9, 17, 26]
    assert np.allclose(result.badness, expected.badness, rtol=1e-3, atol=1e-3)


def test_triton_kernel_runs_ransac_under_the_interpreter(torch):
    pytest.importorskip("triton")
    code = """
import numpy as np, torch
from gpubad._backend import backend_of
from gpubad._backend.kernels import fused
from gpubad._numerics.consensus import consensus
rng, be = np.random.default_rng(0), backend_of(torch.zeros(1))
be.kernels = {"formula": "triton.formula"}
for size, lower, dtype in [(50, False, "f4"), (50, True, "f4"), (5, False, "f8")]:
    x = rng.normal(size=(3, size, 101)).astype(dtype)
    expected = np.sort(x, 1)[:, (size - 1) // 2] if lower else np.median(x, 1)
    assert np.array_equal(be.median_of(torch.from_numpy(x), lower=lower).numpy(), expected)
x, w = rng.normal(size=(1, 9, 40)), rng.normal(size=(1, 50, 3, 4))
rows = rng.integers(0, 9, (1, 50, 4))
got = consensus(be, be.asarray(x), be.asarray(rows), be.asarray(w), 10**6)
assert np.allclose(got[0], np.median(w[0] @ x[0][rows[0]], 0), atol=1e-5)
print(*fused.kernels_in_use(be))
"""
    done = python("-c", code, env={"TRITON_INTERPRET": "1"})
    assert done.stdout.strip() == "triton.formula", done.stderr


def compiled_for_sm_80(program):
    import triton
    from triton.backends.compiler import GPUTarget

    from gpubad._backend.kernels.triton import formula as in_triton

    def kind(dtype):
        return "i1" if dtype.kind == "b" else f"{dtype.kind.replace('f', 'fp')}{8 * dtype.itemsize}"

    kernel = in_triton.kernel(in_triton.source(program))
    kinds = [f"*{kind(own)}" for own in program.arrays.values()]
    kinds += [kind(own.dtype).replace("i64", "i32") for own in program.given] + ["i32", "constexpr"]
    signature = dict(zip(kernel.arg_names, kinds, strict=True))
    source = triton.compiler.ASTSource(kernel, signature, {"BLOCK": in_triton.BLOCK})
    return triton.compile(source, GPUTarget("cuda", 80, 32), {"enable_fp_fusion": False})


def test_triton_formulas_compile_for_sm_80(torch, programs, tmp_path, monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    for program in programs("float32", Backend.median_of, np.ones((2, 50, 9), "f4")):
        compiled = compiled_for_sm_80(program)
        assert ".target sm_80" in compiled.asm["ptx"]
        assert compiled.asm["cubin"]


def dotted(node):
    parts = []
    while isinstance(node, ast.Attribute):
        parts.insert(0, node.attr)
        node = node.value
    return [node.id, *parts] if isinstance(node, ast.Name) else [None]


def accepts(function, keyword):
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        parameters = {}
    return keyword in parameters or re.search(rf"\b{keyword}\b", function.__doc__ or "") is not None


def check_uses(files, roots):
    """Resolve every dotted name and keyword that starts at one of `roots`; return how many."""
    checked = 0
    for file in files:
        for node in ast.walk(ast.parse(file.read_text())):
            root, *path = dotted(node.func if isinstance(node, ast.Call) else node)
            if "xp" in path:
                root, path = "xp", path[path.index("xp") + 1 :]
            if root in roots and path and not path[0].startswith("__"):
                target = reduce(getattr, path, roots[root])
                for keyword in getattr(node, "keywords", []):
                    assert accepts(target, keyword.arg), (file.name, path, keyword.arg)
                checked += 1
    return checked


def test_every_cupy_name_and_keyword_exists():
    cupy = pytest.importorskip("cupy")
    from gpubad._backend import cupy_backend

    files = [
        ROOT / "gpubad" / "_backend" / name
        for name in ("cupy_backend.py", "kernels/cuda/formula.py", "kernels/cuda/spreads.py")
    ]
    roots = {"cupy": cupy, "compute": cupy.cuda.Stream, "staged": cupy.ndarray}
    assert check_uses(files, roots) > 20
    assert callable(cupy.cuda.MemoryPool.free_bytes) and callable(
        cupy.cuda.MemoryPool.free_all_blocks
    )
    assert check_uses((ROOT / "gpubad").rglob("*.py"), {"xp": cupy_backend.namespace}) > 300


def test_every_torch_name_and_keyword_exists(torch):
    roots = {
        "torch": torch,
        "compute": torch.cuda.Stream,
        "uploaded": torch.Tensor,
        "tensor": torch.Tensor,
    }
    assert check_uses([ROOT / "gpubad" / "_backend" / "torch_backend.py"], roots) > 30


def test_name_check_notices_a_wrong_name_and_a_wrong_keyword(tmp_path):
    (tmp_path / "name.py").write_text("np.no_such_thing()")
    (tmp_path / "keyword.py").write_text("np.sort(x, no_such_keyword=1)")
    with pytest.raises(AttributeError):
        check_uses([tmp_path / "name.py"], {"np": np})
    with pytest.raises(AssertionError):
        check_uses([tmp_path / "keyword.py"], {"np": np})


def test_results_hold_when_products_round_to_tf32(torch, monkeypatch):
    def tf32(x):
        return ((x.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)

    from gpubad._backend.torch_backend import TorchBackend

    s = faulty()
    expected = run(s, method="prep", dtype="float64")
    monkeypatch.setenv("GPUBAD_KERNELS", "0")
    monkeypatch.setattr(torch.Tensor, "__matmul__", lambda a, b: torch.matmul(tf32(a), tf32(b)))
    errors = []
    for knows in (False, True):
        monkeypatch.setattr(TorchBackend, "rounds_products", lambda self, knows=knows: knows)
        result = run(s, torch.from_numpy(s.data), method="prep")
        errors.append(
            max(
                np.abs(result.window_scores[k] - expected.window_scores[k]).max()
                for k in ("ransac", "correlation")
            )
        )
    assert result.by_criterion == expected.by_criterion
    assert errors[1] < 5e-6 < errors[0]


def test_tf32_setting_is_read_but_not_changed(torch):
    from gpubad._backend.torch_backend import TorchBackend

    be = TorchBackend("cpu")
    be._cuda = True
    try:
        torch.set_float32_matmul_precision("high")
        assert be.rounds_products()
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert not be.rounds_products()
    assert not Backend(np, "cpu").rounds_products()
