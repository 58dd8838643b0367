"""Formulas as kernels, against the same functions on NumPy itself."""

from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import noise

import gpubad
from gpubad._backend import formula, threads
from gpubad._backend.fusion import formula as formulas
from gpubad._backend.fusion import translation
from gpubad._backend.kernels import fused
from gpubad._backend.numpy_backend import NumpyBackend


@pytest.fixture(autouse=True)
def _with_kernels(monkeypatch):
    monkeypatch.setenv("GPUBAD_KERNELS", "1")
    monkeypatch.setattr(formulas.recipes, "saved", lambda _: [])
    monkeypatch.setattr(formulas.recipes, "save", lambda *_: None)


def both_ways(function, *args):
    always, never = NumpyBackend(), NumpyBackend()
    always.fewest_fused, never.kernels = 1, {}
    with np.errstate(all="ignore"):
        return function(always, *args), function(never, *args)


@formula
def elementwise(be, x, y, flags, limit):
    xp = be.xp
    return (
        xp.where(flags | (x >= y), x * y - 2, 3 / (y + limit)),
        xp.maximum(x, y) + xp.minimum(-x, y) * xp.clip(x, min=-limit, max=0.25),
        xp.sqrt(xp.abs(x)) ** 2 + xp.ceil(y) - xp.floor(x),
        (xp.isfinite(x) & ~flags) ^ (x != y),
    )


@formula
def reductions(be, x, flags, axis):
    xp = be.xp
    top = xp.max(x, axis=axis, keepdims=True)
    return (
        xp.min(x, axis=axis),
        be.count(flags & (x == top), axis=axis),
        xp.argmax(x, axis=axis),
        xp.all(flags | (x > 0), axis=axis),
        xp.sum(xp.floor(4 * x), axis=axis),
    )


@formula
def with_its_total(be, x):
    return x + be.xp.sum(x, axis=1, keepdims=True)


@st.composite
def awkward_arrays(draw):
    """In any order of axes, with gaps, backwards or broadcast, and with NaN, infinity and ties."""
    shape = tuple(draw(st.sampled_from([1, 3, 8, 11, 17, 40])) for _ in range(3))
    x = noise(*(2 * own for own in shape), seed=draw(st.integers(0, 9))).round(1).astype("f4")
    x.flat[::53], x.flat[7::61] = np.nan, np.inf
    x = np.asarray(x, order=draw(st.sampled_from("CF")))
    step = draw(st.sampled_from([1, 2, -1]))
    return x[:, :, ::step][: shape[0], : shape[1], : shape[2]]


@settings(max_examples=25)
@given(awkward_arrays(), st.integers(0, 2))
def test_every_element_is_numpys_to_the_last_bit(x, axis):
    y = np.broadcast_to(np.flip(x, axis).take([0], axis), x.shape)
    for function, args in ((elementwise, (x, y, y > 0, 0.5)), (reductions, (x, y > 0, axis))):
        for ours, theirs in zip(*both_ways(function, *args), strict=True):
            assert ours.dtype == theirs.dtype and np.array_equal(ours, theirs, equal_nan=True)


def test_a_row_of_any_length_is_summed_once_and_written_within_its_bounds():
    be = NumpyBackend()
    be.fewest_fused = 1
    # A long row comes first, so that the short ones meet a kernel that was made for it.
    for n in (11, *range(2, 36)):
        x, room = np.arange(3 * n, dtype="f4").reshape(3, n), np.full((3, n + 32), -1, "f4")
        expected = room.copy()
        expected[:, 16:-16] = x + x.sum(axis=1, keepdims=True)
        with_its_total(be, x, out=room[:, 16:-16])
        assert np.array_equal(room, expected)


class Pair(NamedTuple):
    rows: np.ndarray
    weights: np.ndarray

    @formula
    def mixed(self, be, x):
        sums = be.weighted_rows(x, self.rows, self.weights)
        return Pair(be.sort(sums[..., 1:6]), be.project(sums, np.kron(np.eye(2), np.arange(10)).T))


def test_gathers_sorts_tables_and_named_tuples():
    rng, x = np.random.default_rng(0), noise(2, 30, 20).astype("f4")
    pair = Pair(rng.integers(0, 30, (2, 30, 4)), x[..., :4])
    ours, theirs = both_ways(pair.mixed, x)
    assert isinstance(ours, Pair)
    assert all(np.allclose(*own, atol=1e-4) for own in zip(ours, theirs, strict=True))


@formula
def by_its_length(be, x):
    return be.xp.mean(x[:, 2:50], axis=-1) * (2 if x.shape[0] > 99 else 1)


def test_one_translation_serves_all_sizes_that_take_the_same_course(monkeypatch):
    made, translate = [], translation.translate
    both_ways(elementwise, *[np.ones(1, "f4")] * 2, np.ones(1, bool), 0.5)  # the self-check
    monkeypatch.setattr(translation, "translate", lambda *own: made.append(1) or translate(*own))
    counts = []
    for shape in ((20, 60), (77, 123), (20, 30), (21, 41), (100, 60), (20, 60)):
        assert np.allclose(*both_ways(by_its_length, noise(*shape).astype("f4")), atol=1e-6)
        counts.append(len(made))
    assert counts == [1, 1, 2, 2, 3, 3]


def test_shapes_that_do_not_fit_are_never_read_out_of_bounds(monkeypatch):
    monkeypatch.setattr(fused, "_retired", set())
    be, x = NumpyBackend(), np.ones((40, 50), "f4")
    be.vecdot(x, x)
    with pytest.warns(gpubad.GpubadWarning, match="cpu.formula"), pytest.raises(ValueError):
        be.vecdot(x, x[:, :49])


def test_what_a_kernel_cannot_read_or_sum_takes_the_portable_path():
    be, x = NumpyBackend(), noise(2, 20_000)
    for own in (x[:, :999].astype(">f4"), x[:, :999].astype("f2"), x.astype("f4"), x[:0]):
        assert np.array_equal(be.vecdot(own, own), np.vecdot(own, own))


def test_threads_share_a_formula_without_changing_a_bit(monkeypatch):
    be, x, shares, deal = NumpyBackend(), noise(1, 301, 4000).astype("f4"), [], threads.deal
    alone = reductions(be, x, x > 0, 2)
    monkeypatch.setenv("GPUBAD_THREADS", "3")
    monkeypatch.setattr(
        threads,
        "deal",
        lambda work, *rest: deal(lambda *own: shares.append(own) or work(*own), *rest),
    )
    with be.session():
        assert all(map(np.array_equal, reductions(be, x, x > 0, 2), alone))
    assert len(shares) > 1 and sum(last - first for first, last in shares) == 301


def test_a_wrong_translation_is_found_before_it_is_used(monkeypatch):
    from gpubad._backend.fusion.namespace import Namespace

    for module, name in ((fused, "_verified"), (fused, "_retired")):
        monkeypatch.setattr(module, name, set())
    for name in ("_plans", "_recipes"):
        monkeypatch.setattr(formulas, name, {})
    monkeypatch.setattr(Namespace, "min", Namespace.max)
    x = noise(40, 50).astype("f4")
    with pytest.warns(gpubad.GpubadWarning, match="cpu.formula failed .it disagrees"):
        assert np.array_equal(reductions(NumpyBackend(), x, x > 0, 1)[0], x.min(axis=1))


def test_a_gradient_keeps_its_path(torch):
    from gpubad._backend.torch_backend import TorchBackend

    be, x = TorchBackend("cpu"), torch.ones(3, 4, requires_grad=True)
    be.kernels = {"formula": "triton.formula"}
    be.vecdot(x, x).sum().backward()
    assert (x.grad == 2).all()
