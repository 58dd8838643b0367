"""The CPU kernels against NumPy, and what happens when a kernel is wrong."""

import itertools
import platform
import shutil
from functools import partial

import numpy as np
import pytest
import scipy.signal
from support import ROOT, faulty, noise, python, run

import gpubad
from gpubad._backend import backend_of, formula, host
from gpubad._backend.kernels import fused, store
from gpubad._backend.kernels.cpu import consensus, convolve, smallest, spectra, spreads
from gpubad._backend.kernels.network import median_network, sorting_network
from gpubad._numerics.fir import Fir
from gpubad._numerics.quantiles import iqr_and_mad

DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@pytest.mark.parametrize("size", range(1, 14))
def test_network_passes_every_input_of_zeros_and_ones(size):
    """Which, for comparator networks, proves it right on all inputs."""
    inputs = np.array(list(itertools.product((0, 1), repeat=size)))
    wires, network = list(inputs.T), median_network(size)
    for i, j, keep_min, keep_max in network.steps:
        a, b = wires[i], wires[j]
        wires[i], wires[j] = (a & b if keep_min else a), (a | b if keep_max else b)
    assert np.array_equal((wires[network.low] + wires[network.high]) / 2, np.median(inputs, axis=1))


def test_networks_of_every_size_sort():
    for size in range(1, 129):
        x = noise(size, 300)
        wires = list(x)
        for i, j in sorting_network(size):
            wires[i], wires[j] = np.minimum(wires[i], wires[j]), np.maximum(wires[i], wires[j])
        assert np.array_equal(wires, np.sort(x, axis=0))


@pytest.mark.parametrize("size", [3, 5, 50, 129])
@pytest.mark.parametrize("n", [1, 37])
def test_median_of_stack(on, size, n):
    x = noise(2, size, n).astype(np.float32).round(1)
    assert np.array_equal(on.be.to_host(on.be.median_of(on(x))), np.median(x, axis=1))


def test_lower_median(on):
    x = noise(1, 50, 40).astype(np.float32)
    assert np.array_equal(
        on.be.to_host(on.be.median_of(on(x), lower=True)), np.sort(x, axis=1)[:, 24]
    )


@DTYPES
@pytest.mark.parametrize(("targets", "n"), [(1, 1), (6, 32), (13, 2077)])
def test_consensus(dtype, targets, n):
    x, weights = noise(2, 40, n).astype(dtype), noise(2, 50, targets, 7, seed=1).astype(dtype)
    subsets = np.random.default_rng(0).integers(0, 40, (2, 50, 7))
    weights[0, :, 0], weights[1, 0, -1] = 0, 0
    expected = [np.median(weights[b] @ x[b][subsets[b]], axis=0) for b in range(2)]
    np.testing.assert_allclose(
        consensus.run(x, subsets, weights, False), expected, atol=30 * np.finfo(dtype).eps
    )


@DTYPES
@pytest.mark.parametrize(
    ("taps", "n"), [(3, 3), (201, 202), (201, 9001), (1651, 1700), (6759, 70001)]
)
def test_convolve(dtype, taps, n):
    fir, x = Fir(noise(taps, seed=1) / taps**0.5, 1.0), noise(2, n).astype(dtype)
    expected = [np.convolve(row.astype(float), fir.taps, "valid") for row in x]
    np.testing.assert_allclose(convolve.run(x, fir), expected, atol=50 * np.finfo(dtype).eps)


@pytest.mark.parametrize("n", [1, 150, 900, 4001, 16_500, 70_001])
@pytest.mark.parametrize("ends", [(100, 100), (0, 200), (200, 0), (37, 163)], ids=str)
def test_padding_is_read_in_place(n, ends):
    fir, x = Fir(noise(201, seed=1) / 201**0.5, 1.0), noise(3, n + 200).astype("f4")
    before, own, after = (part.copy() for part in np.split(x, [ends[0], ends[0] + n], axis=1))
    assert np.array_equal(convolve.run(own, fir, None, (before, after)), convolve.run(x, fir))


@DTYPES
@pytest.mark.parametrize(("sources", "n"), [(1, 1), (7, 3), (8, 512), (19, 1031)])
def test_weighted_sums_see_no_other_row(either_path, dtype, sources, n):
    x, matrix = noise(21, n + 5).astype(dtype)[:, 2:-3], noise(3, sources, seed=1)
    x[0], x[20], rows = np.nan, np.inf, np.arange(sources, 0, -1)
    got = host.weighted_sums(matrix, x, rows)
    assert got.dtype == dtype
    np.testing.assert_allclose(got, matrix @ x[rows], atol=50 * np.finfo(dtype).eps)
    wanted = np.arange(n) % 900 > 760
    assert np.array_equal(host.weighted_sums(matrix, x, rows, wanted)[:, wanted], got[:, wanted])


SQUARES = pytest.mark.parametrize("shape", [(1, 40), (16, 16), (35, 17), (19, 4099)])


@SQUARES
@pytest.mark.parametrize("dtype", ["=f8", "<f4", ">f4"])
def test_packing_is_exact(either_path, dtype, shape):
    x, scales = noise(shape[0], shape[1] + 5)[:, 2:-3], noise(shape[0], seed=1)
    x[1:2, 0], x[2:3, 5], x[3:4, -1] = np.nan, -np.inf, np.nan
    columns, *ends = host.pack(x, scales, np.dtype(dtype))
    assert columns.tobytes() == (x.T / scales).astype(dtype).tobytes()
    np.testing.assert_array_equal(ends, [x.min(axis=1), x.max(axis=1)])


@SQUARES
@pytest.mark.parametrize("dtype", [">f8", ">f4", ">i4"])
def test_packed_errors_are_exact(either_path, dtype, shape):
    stored, scales = (9 * noise(*shape[::-1])).astype(dtype), noise(shape[0], seed=1)
    wanted = noise(shape[0], shape[1] + 5, seed=2)[:, 2:-3]
    error = np.abs(wanted - (stored * scales).T)
    largest, beyond = host.packed_errors(wanted, stored, scales, 0.25)
    assert np.array_equal(largest, error.max(axis=1))
    assert np.array_equal(beyond, (error - 0.25 * np.abs(wanted)).max(axis=1))


@pytest.mark.parametrize("fault", [99.0, np.nan, np.inf])
def test_packed_errors_miss_no_sample(either_path, fault):
    stored, scales = noise(131, 19).astype(">f4"), noise(19, seed=1)
    wanted = np.ascontiguousarray((stored * scales).T)
    for sample, row in np.ndindex(stored.shape):
        spoiled = stored.copy()
        spoiled[sample, row] = fault
        for found in host.packed_errors(wanted, spoiled, scales, 1e-7):
            assert np.flatnonzero(~(found <= 0)).tolist() == [row]


@DTYPES
@pytest.mark.parametrize("n", [1, 2, 3, 31, 32, 500, 2049, 40001])
@pytest.mark.parametrize(
    "shape",
    [
        lambda x: x,
        lambda x: x**3 / noise(*x.shape, seed=1) ** 3,
        np.round,
        np.sign,
        np.zeros_like,
        lambda x: x * (noise(*x.shape, seed=1) > 0.3),
        lambda x: x * 1e-3 + 1e3,
        lambda x: x * 1e-25,
        lambda x: np.exp(8 * x),
        np.sort,
    ],
)
def test_spreads_are_exact(dtype, n, shape):
    x = shape(noise(20 if n < 999 else 3, n)).astype(dtype)
    low, high = np.quantile(x, [0.25, 0.75], axis=1, method="hazen")
    mad = np.median(np.abs(x - np.median(x, axis=1, keepdims=True)), axis=1)
    round_off = 4 * np.finfo(dtype).eps * np.maximum(np.abs(low), np.abs(high))
    assert np.all(np.abs(spreads.run(x, True, True) - np.c_[high - low, mad]) <= round_off[:, None])


@pytest.mark.skipif(platform.machine() != "x86_64", reason="pretends to be other x86 processors")
@pytest.mark.parametrize(
    ("processor", "width"),
    [(("haswell", "+avx2"), 32), (("x86-64", ""), 16), (("nehalem", ""), 64)],
    ids=str,
)
def test_kernels_suit_other_vector_widths(processor, width):
    """The widest have AVX-512's masks, which LLVM spells out. Each kernel checks itself."""
    code = f"""
import numpy as np
from gpubad._backend.kernels.cpu import compiler
compiler.processor = lambda: compiler.Processor(*{processor})
compiler.Processor.vector_bytes = {width}
from gpubad._backend import host, lazy
from gpubad._backend.kernels import fused
from gpubad._backend.numpy_backend import NumpyBackend
from gpubad._backend.stored import Stored
from gpubad._numerics import consensus, fir, quantiles, shapes
be = NumpyBackend()
be.tune_for((1, 1, 10**7))
x = np.ones((1, 9, 999), "f4")
be.median_of(x)
be.smallest(x, 3)
quantiles.middle(be, np.ones((99, 999), "f4"))
be.gram(np.ones((48, 48), "f4"), centre=True)
quantiles.mad(be, x)
fir.convolve(be, x, fir.prep_lowpass(500.0))
shapes.window_spectra(be, x[..., :90], np.hanning(90), 22, 3)
consensus.consensus(be, x, np.zeros((1, 5, 4), int), np.ones((1, 5, 9, 4), "f4"), 9999)
host.weighted_sums(np.ones((2, 9)), x[0], np.arange(9))
square = np.ones((16, 16))
host.packed_errors(square, host.pack(square, square[0], np.dtype(">f4"))[0], square[0], 0.0)
stored = Stored(np.ones((1, 16, 40), "i2"), *square[:3, :, None])
block = lazy.LazyBlock([stored], square[0] > 0)
host.weighted_sums(square[:2], block, np.arange(16))
host.packed_errors(block, host.pack(block, square[0], np.dtype(">f4"))[0], square[0], 0.0)
print(fused.kernels_in_use(be) == list(be.kernels.values()))
"""
    done = python("-W", "error", "-c", code)
    assert done.stdout.strip() == "True", done.stderr


@pytest.mark.parametrize("failure", ["wrong", "raises"])
def test_failed_kernel_falls_back_with_one_warning(monkeypatch, failure):
    expected = run(faulty())
    monkeypatch.setenv("GPUBAD_KERNELS", "1")
    monkeypatch.setattr(fused, "_verified", set())
    monkeypatch.setattr(fused, "_retired", set())
    monkeypatch.setattr(
        smallest, "run", lambda x, k: x.argsort()[..., -k:] if failure == "wrong" else 1 / 0
    )
    with pytest.warns(gpubad.GpubadWarning, match="cpu.smallest") as caught:
        results = [run(faulty()), run(faulty())]
    assert len(caught) == 1
    assert all(result.by_criterion == expected.by_criterion for result in results)


def test_portable_path_never_loads_the_compiler():
    code = """
import sys, gpubad
s = gpubad.simulate(32, 200, 12)
gpubad.detect(s.data, 200, positions=s.positions, method="prep")
print("llvmlite" in sys.modules)
"""
    assert [python("-c", code, env={"GPUBAD_KERNELS": flag}).stdout.strip() for flag in "01"] == [
        "False",
        "True",
    ]


def test_kernels_are_kept_on_disk_until_the_source_changes(tmp_path):
    shutil.copytree(ROOT / "gpubad", tmp_path / "gpubad", ignore=shutil.ignore_patterns("*.bin"))
    code = f"""
import sys; sys.path.insert(0, {str(tmp_path)!r})
import numpy as np
from gpubad._backend import backend_of
from gpubad._backend.kernels.cpu import compiler, consensus
made, make, x = [], compiler._machine_code, np.ones((1, 2, 999), "f4")
compiler._machine_code = lambda *args: made.append(1) or make(*args)
median = consensus.run(x, np.zeros((1, 2, 1), int), np.ones((1, 2, 1, 1), "f4"), False)
print(backend_of(x).median_of(x)[0, 0], median[0, 0, 0], bool(made))
"""
    cache, backend = tmp_path / "cache", tmp_path / "gpubad" / "_backend"

    def outcome(*changes):
        for file, old, new in changes:
            file.write_bytes(file.read_bytes().replace(old, new))
        done = python("-c", code, env={"GPUBAD_KERNELS": "1", "GPUBAD_CACHE": str(cache)})
        return done.stdout.strip() or done.stderr

    assert [outcome(), outcome()] == ["1.0 1.0 True", "1.0 1.0 False"]
    torn = [(file, b"\0\0\0\0", b"") for file in cache.rglob("gpubad_*.bin")]
    assert outcome(*torn) == "1.0 1.0 True"
    assert outcome((backend / "base.py", b"high]) * 0.5", b"high]) * 2.5")) == "5.0 1.0 True"
    assert outcome((backend / "kernels/cpu/consensus.py", b"* 0.5", b"* 1.5")) == "5.0 3.0 True"


def test_a_cache_that_cannot_be_written_is_no_failure(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("GPUBAD_CACHE", str(tmp_path / "file"))
    store.write("name", b"code")
    assert store.read("name") is None
    monkeypatch.delenv("GPUBAD_CACHE")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))  # as earlier releases were told
    store.write("name", b"code")
    assert store.read("name") == b"code" and (tmp_path / "gpubad" / "name.bin").exists()


@DTYPES
@pytest.mark.parametrize("n", [16, 75, 128, 250, 308, 1000, 20_000])
@pytest.mark.parametrize("turned", [False, True])
def test_spectra_against_numpy_and_scipy(dtype, n, turned):
    """Even and odd lengths of every small radix, on strided rows with ties and a large offset."""
    raw, taper = noise(2, 9, n + 3).round(1)[..., 1:-2] + 1e6, np.hanning(n).astype(dtype) / n
    raw[1, 4, n // 2], raw[1, 5] = np.nan, 7.0
    offset, scale = np.full((2, 9, 1), 1e6), np.full((2, 1, 1), 4.0)
    found = spectra.run(raw, offset, scale, 1, taper, 10, 3, turned)
    assert not found[0][1, 4].any() and not any(own[1, 5].any() for own in found[1:4])
    x = ((raw - offset) * scale).astype(dtype).astype(float)[0]
    ends, rest = [x.max(-1), x.min(-1)], scipy.signal.detrend(x)
    counts = [(x == end[..., None]).sum(-1) for end in ends]
    whole = np.fft.rfft(rest * taper)
    expected = (
        np.stack([*ends, *counts, np.mean(np.diff(x) ** 2, -1)], -1),
        np.ascontiguousarray(whole).view(float)[:, :10],
        rest[:, : n // 3 * 3].reshape(9, -1, 3).mean(-1),
        np.linalg.norm(whole[:, 5:], axis=-1),
        np.polyfit(np.linspace(-0.5, 0.5, n), x.T, 1)[::-1].T,
    )
    # A mean is as exact as its samples are, however near to zero it comes out.
    sizes = [*(np.abs(own).max() for own in expected[:-1]), x.std()]
    for ours, theirs, size in zip(found, expected, sizes, strict=True):
        assert np.abs(ours[0] - theirs).max() <= 40 * np.finfo(dtype).eps * size


@pytest.mark.parametrize("n", [16, 18, 21])
def test_no_power_is_lost_beyond_the_kept_coefficients(n):
    x, one = noise(5, n), np.ones((1, 1))
    whole = np.fft.rfft(scipy.signal.detrend(x))
    for kept in range(1, n // 2 + 2):
        beyond = spectra.run(x, 0 * one, one, 1, np.ones(n), 2 * kept, 2, False)[3]
        np.testing.assert_allclose(beyond, np.linalg.norm(whole[:, kept:], axis=1), atol=1e-13)


def median_of_rows(be, x, index, sign):
    return be.median_of(be.take_rows(x, index) * sign[..., None], 2)


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("n", [3, 8, 50, 251])
def test_window_kernels_against_plain_numpy(monkeypatch, precision, n):
    """On strided rows with ties, shorter and longer than a vector."""
    from gpubad._numerics import shapes

    monkeypatch.setenv("GPUBAD_KERNELS", "1")
    be, close = (
        backend_of(None, precision),
        partial(np.allclose, atol=n * 40 * np.finfo(precision).eps, rtol=0),
    )
    be.fewest_fused = 1
    x = noise(2, 6, n + 3).round(1).astype(precision)[:, :, 1:-2]
    ends = [x.max(-1), x.min(-1)]
    counts = [(x == end[..., None]).sum(-1) for end in ends]
    expected = np.stack([*ends, *counts, np.mean(np.diff(x) ** 2, -1)], -1)
    assert close(shapes.window_shapes(be, x, 1), expected)
    for value in (np.nan, np.inf):
        for place in (0, n // 2, n - 1):
            assert not shapes.window_shapes(
                be, np.where(np.arange(n) == place, value, x).astype(precision), 1
            ).any()
    assert close(shapes.thinned(be, x, 3), x[..., : n // 3 * 3].reshape(2, 6, -1, 3).mean(-1))
    detrended = shapes.window_spectra(be, x, np.ones(n) / n, 2, 1)[1]
    assert close(detrended, scipy.signal.detrend(x.astype(float)))
    index = np.random.default_rng(0).integers(0, 6, (2, 6, 5))
    sign = (-1.0) ** index
    expected = [np.median(x[i][index[i]] * sign[i][..., None], axis=1) for i in range(2)]
    assert close(formula(median_of_rows)(be, x, index, sign.astype(precision)), expected)
    assert np.array_equal(be.smallest(x, 3), np.argsort(x, kind="stable")[..., :3])
    many = noise(20_000 // n, n).astype(precision)
    assert close(be.vecdot(many, many), np.sum(many.astype(float) ** 2, -1))
    out, wide = np.zeros((2, 6, n + 1), precision), x.astype(float) + 1e6
    shapes.Uncentred(wide, wide[..., :1], np.full((2, 1, 1), 4.0)).centred(be, out=out[..., :n])
    assert np.array_equal(out[..., :n], (4 * (wide - wide[..., :1])).astype(precision))
    assert not out[..., n].any()
    assert {"cpu.formula", "cpu.smallest"} <= set(fused.kernels_in_use(be))


def test_kernels_wait_for_work_that_repays_them():
    code = """
import sys, gpubad
from gpubad._backend import backend_of
from gpubad._backend.kernels.fused import kernels_in_use
def judge(seconds, method):
    s = gpubad.simulate(32, 100, seconds)
    gpubad.detect(s.data, 100, positions=s.positions, method=method)
    print("llvmlite" in sys.modules, *kernels_in_use(backend_of(None)))
judge(10, "prep"), judge(160, "auto"), judge(10, "prep")
backend_of(None).tune_for((1, 1, 10_000_000))
print(backend_of(None).fuses())
"""
    done = python("-c", code, env={"GPUBAD_KERNELS": ""})
    assert done.stdout.splitlines() == ["False", "False", "True cpu.consensus", "True"], done.stderr


@pytest.mark.parametrize("n", [50, 5000])
@pytest.mark.parametrize(("iqr", "mad"), [(True, False), (False, True), (True, True)])
def test_each_variant_of_the_spreads_checks_itself(monkeypatch, n, iqr, mad):
    """A kernel that is wrong in one variant alone, or only past its first block."""
    right = spreads.run

    def wrong(x, *wanted):
        return right(x, *wanted) + (wanted[:2] == (iqr, mad) and (x.shape[-1] > 1024) == (n > 1024))

    monkeypatch.setenv("GPUBAD_KERNELS", "1")
    monkeypatch.setattr(fused, "_verified", set())
    monkeypatch.setattr(fused, "_retired", set())
    monkeypatch.setattr(spreads, "run", wrong)
    be, x = backend_of(None), noise(2, 5000).astype(np.float32)
    iqr_and_mad(be, x[:, :n], iqr=not iqr, mad=True)
    iqr_and_mad(be, x[:, : 5050 - n], iqr=iqr, mad=mad)
    with pytest.warns(gpubad.GpubadWarning, match="cpu.spreads"):
        found = iqr_and_mad(be, x[:, :n], iqr=iqr, mad=mad)
    assert np.allclose(np.stack(found, -1), right(x[:, :n], iqr, mad))
