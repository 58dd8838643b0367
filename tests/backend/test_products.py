"""The CPU's kernels for products and for ranks against NumPy, and how threads share them."""

import itertools
import threading

import numpy as np
import pytest
from support import noise

from gpubad._backend import backend_of, formula, threads
from gpubad._backend.kernels.cpu import gram, select
from gpubad._numerics import quantiles
from gpubad._numerics.elimination import solve_small

DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])
LAYOUTS = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "spread": lambda x: np.repeat(x, 3, axis=-1)[..., ::3],
    "backwards": lambda x: x[..., ::-1, ::-1].copy()[..., ::-1, ::-1],
}


@DTYPES
@pytest.mark.parametrize("centre", [False, True])
@pytest.mark.parametrize(("rows", "n"), [(1, 1), (5, 300), (32, 128), (49, 7), (101, 1031)])
def test_gram(dtype, centre, rows, n):
    x = (noise(rows, 3, n + 2) + 2).astype(dtype)[..., 1:-1].swapaxes(0, 1)
    wide = x.astype(float) - centre * x.astype(float).mean(axis=-1, keepdims=True)
    got = gram.run(x, centre)
    np.testing.assert_allclose(got, wide @ wide.mT, atol=50 * n * np.finfo(dtype).eps, rtol=0)
    assert np.array_equal(got, got.mT)


def test_a_row_of_nan_spoils_only_its_own_products():
    x = noise(50, 70).astype("f4")
    x[49, 69] = np.nan
    is_last = np.arange(50) == 49
    assert np.array_equal(np.isnan(gram.run(x, True)), is_last | is_last[:, None])


@DTYPES
@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
@pytest.mark.parametrize("masked", [None, (1, 1, 43), (3, 1, 43), (3, 21, 43)], ids=str)
def test_every_rank_is_selected_exactly(dtype, layout, masked):
    x = noise(3, 21, 43).astype(dtype)
    x[0, :5], x[0, 5], x[0, 6], x[0, 7] = x[0, :5].round(), 0, np.exp(20 * x[0, 6]), x[0, 7] * 1e-42
    x[1, 0, :20], x[1, 1, :20], x[1, 2, ::2] = np.inf, -np.inf, np.finfo(dtype).max
    mask = None if masked is None else noise(*masked, seed=1) > -0.5
    if masked is None:
        x[2, 0, :9], x[2, 1, :9], x[2, 2] = np.nan, -np.nan, np.nan
    elif masked[0] > 1:
        mask[2] = False
    counted = np.broadcast_to(True if mask is None else mask, x.shape)
    ranks = [np.clip(counted.sum(axis=-1) - 1, 0, rank) for rank in range(43)]
    got = np.concatenate(select.run(layout(x), mask, ranks), axis=-1)
    for row in np.ndindex(3, 21):
        ordered = np.sort(x[row][counted[row]]) if counted[row].any() else [0]
        np.testing.assert_array_equal(got[row], [ordered[own[row]] for own in ranks])


@pytest.mark.parametrize("masked", [False, True])
def test_quantiles_of_many_rows(on, masked):
    x = noise(3, 200, 130).astype("f4").round(2)
    mask = noise(3, 1, 130, seed=1) > (-0.5 if masked else -np.inf)
    own = on(x), on.be.asarray(mask) if masked else None
    high, (fifth,) = (
        quantiles.quantile(on.be, own[0], 0.98, own[1]),
        quantiles.percentiles(on.be, *own, 20),
    )
    for item, counted in enumerate(mask[:, 0]):
        rows = np.sort(x[item][:, counted])
        expected = np.quantile(rows, 0.98, axis=1, method="hazen")
        np.testing.assert_allclose(on.be.to_host(high)[item], expected, atol=1e-5)
        assert np.array_equal(on.be.to_host(fifth)[item, :, 0], rows[:, counted.sum() // 5])


def test_no_product_depends_on_the_number_of_threads(monkeypatch):
    monkeypatch.setenv("GPUBAD_KERNELS", "1")
    be, x, found = backend_of(None), noise(1, 203, 30, 90).astype("f4"), []
    for count in "125":
        monkeypatch.setenv("GPUBAD_THREADS", count)
        with be.session():
            covariance = be.gram(x.reshape(1, 203, -1), centre=True)
            found.append(covariance.tobytes())
    assert len(set(found)) == 1


@pytest.mark.parametrize("spread", [threads.share, threads.deal])
@pytest.mark.parametrize("allowed", ["2", "7"])
def test_shared_work_is_done_once(monkeypatch, allowed, spread):
    monkeypatch.setenv("GPUBAD_THREADS", allowed)
    with threads.thread_pool():
        for count, worth in itertools.product((1, 2, 3, 9, 1000), (0.5, 2, 5.5, 17, 1e6)):
            done = []
            spread(lambda *pair: done.append(pair), count, worth)  # noqa: B023
            assert all(first < last for first, last in done)
            assert sorted(i for pair in done for i in range(*pair)) == list(range(count))


def test_a_slow_core_leaves_its_pieces_to_the_others(monkeypatch):
    monkeypatch.setenv("GPUBAD_THREADS", "2")
    finished, done = threading.Event(), []

    def work(first, last):
        assert first or finished.wait(60)
        done.append((first, last))
        if last == 1000:
            finished.set()

    with threads.thread_pool():
        threads.deal(work, 1000, 100)
    assert len(done) > 4 and done[-1] == (0, 250)


@pytest.mark.parametrize("worth", [2, 100])
def test_another_threads_failure_is_raised(monkeypatch, worth):
    monkeypatch.setenv("GPUBAD_THREADS", "2")
    begun = threading.Event()

    def work(first, last):
        if threading.current_thread().name.startswith("gpubad"):
            begun.set()
            raise MemoryError
        assert begun.wait(60)

    with threads.thread_pool(), pytest.raises(MemoryError):
        threads.deal(work, 10, worth)


def test_a_thread_does_itself_what_no_other_is_free_for(monkeypatch):
    monkeypatch.setenv("GPUBAD_THREADS", "2")
    shared, done = threading.Event(), []

    def items():
        yield from range(2)
        threads.share(lambda *part: done.extend(range(*part)), 10, 100)
        shared.set()

    with threads.thread_pool():
        assert all(threads.ordered_map(lambda _: shared.wait(20), items()))
    assert sorted(done) == list(range(10))


@pytest.mark.parametrize("most", [0, 1, 3])
def test_items_are_taken_only_so_far_ahead(monkeypatch, most):
    monkeypatch.setenv("GPUBAD_THREADS", "4")
    taken = []
    items = (taken.append(number) or number for number in range(20))
    with threads.thread_pool():
        ahead = [len(taken) - 1 - own for own in threads.ordered_map(abs, items, most)]
    assert len(ahead) == 20 and max(ahead) == most


@pytest.mark.parametrize("n", [1, 3, 8])
def test_small_systems_against_lapack(either_path, n):
    be, rows = backend_of(None), noise(2, 700, n, 12)
    matrices, column = (rows @ rows.mT + np.eye(n)).astype("f4"), noise(2, 700, n).astype("f4")
    expected = np.linalg.solve(matrices, column[..., None])[..., 0]
    np.testing.assert_allclose(formula(solve_small)(be, matrices, column), expected, atol=1e-5)


@pytest.mark.parametrize("size", [6, 7])
@pytest.mark.parametrize("lower", [False, True])
def test_a_median_of_more_than_the_cache_holds(either_path, size, lower):
    stack = noise(3, 11, size, 50, 61).astype("f4")[..., 1:]
    expected = np.sort(stack, axis=2)[:, :, (size - 1) // 2] if lower else np.median(stack, axis=2)
    assert np.array_equal(backend_of(None).median_of(stack, 2, lower=lower), expected)
