"""Each primitive against NumPy, SciPy, MNE or pyprep."""

import mne
import numpy as np
import pytest
import scipy.sparse.csgraph
import scipy.stats
from numpy.testing import assert_allclose
from pyprep import utils as peer
from support import noise, sim

from gpubad._common.spans import remaining_spans
from gpubad._numerics import correlation, fir, quantiles, spectra
from gpubad._numerics.windows import Windows
from gpubad._spatial import splines


@pytest.mark.parametrize("n", [1, 2, 3, 8, 101])
def test_quantiles_and_spreads(on, n):
    x = noise(2, 3, n).round(1).astype("f4")
    for q in (0, 0.25, 0.5, 0.98, 1):
        assert_allclose(
            on.be.to_host(quantiles.quantile(on.be, on(x), q)),
            np.quantile(x, q, axis=-1, method="hazen"),
            atol=1e-6,
        )
    iqr, mad = map(on.be.to_host, quantiles.iqr_and_mad(on.be, on(x)))
    assert_allclose(iqr, scipy.stats.iqr(x, axis=-1, interpolation="hazen"), atol=1e-6)
    assert_allclose(mad, scipy.stats.median_abs_deviation(x, axis=-1), atol=1e-6)


def test_masked_quantiles(on):
    x, mask = noise(12, 11).astype("f4"), np.tri(12, 11, -1, dtype=bool)
    x[~mask] = np.nan
    expected = [
        0,
        *(
            np.quantile(row[keep], 0.8, method="hazen")
            for row, keep in zip(x[1:], mask[1:], strict=True)
        ),
    ]
    assert_allclose(
        on.be.to_host(quantiles.quantile(on.be, on(x), 0.8, on(mask))), expected, atol=1e-6
    )


def test_robust_z(on):
    x = np.stack([noise(30), np.ones(30)]).astype("f4")
    scale = quantiles.robust_scale(on.be, on(x))
    expected = (x[0] - np.median(x[0])) / scipy.stats.median_abs_deviation(x[0], scale=1 / 1.4826)
    assert_allclose(on.be.to_host(scale.z(on.be, on(x))), [expected, np.zeros(30)], atol=1e-5)
    assert on.be.to_host(scale.degenerate).tolist() == [False, True]


def test_count_below(on):
    ordered, values = (
        np.sort(noise(3, 50).round(1)).astype("f4"),
        (2 * noise(3, 20, seed=1)).round(1).astype("f4"),
    )
    expected = [np.searchsorted(row, own) for row, own in zip(ordered, values, strict=True)]
    assert np.array_equal(
        on.be.to_host(quantiles.count_below(on.be, on(ordered), on(values))), expected
    )


def test_correlation_matrix(on):
    x = noise(2, 5, 80).astype("f4") + 10
    expected = np.array([np.corrcoef(item) for item in x])
    x[1, 2] = 0.1
    expected[1, 2, :] = expected[1, :, 2] = 0
    assert_allclose(
        on.be.to_host(correlation.correlation_matrix(on.be, on(x))), expected, atol=1e-5
    )


def test_connected_groups_along_a_long_chain(on):
    order = np.random.default_rng(0).permutation(40)
    links = np.zeros((40, 40), bool)
    links[order[:-1], order[1:]] = np.arange(39) != 30
    _, labels = scipy.sparse.csgraph.connected_components(links, directed=False)
    expected = [np.flatnonzero(labels == label)[0] for label in labels]
    assert (
        on.be.to_host(correlation.connected_groups(on.be, on(links | links.T))).tolist() == expected
    )


@pytest.mark.parametrize(
    "sfreq", [90.0, 100.5, 105.0, 125.0, 128.0, 160.0, 225.0, 250.0, 512.5, 600.615, 2048.0, 5000.0]
)
def test_filter_designs(sfreq):
    assert_allclose(
        fir.mne_highpass(sfreq).taps,
        np.trim_zeros(mne.filter.create_filter(None, sfreq, 1, None)),
        atol=1e-14,
    )
    assert_allclose(
        fir.eeglab_highpass(sfreq).taps, peer._eeglab_create_highpass(1.0, sfreq), atol=1e-14
    )
    if sfreq > 101:
        once = peer._filter_design(
            100, np.array([1, 1, 0, 0]), np.array([0, 90 / sfreq, 100 / sfreq, 1])
        )
        assert_allclose(fir.prep_lowpass(sfreq).taps, np.convolve(once, once[::-1]), atol=1e-14)


@pytest.mark.parametrize("n", [60, 700, 9000, 70_000])
def test_highpass_equals_mne_with_its_padding(on, n):
    x, design = noise(2, n).cumsum(axis=1) / n**0.5, fir.mne_highpass(160.0)
    own = on.be.asarray(x)
    ends = fir.padding(on.be, own, design, design.reach, design.reach, on.be.full((2, 1), 0.0))
    assert_allclose(
        on.be.to_host(fir.convolve(on.be, own, design, padding=ends)),
        mne.filter.filter_data(x, 160, 1, None),
        atol=3e-6,
    )


def test_constant_stretches_filter_to_exact_zero(on):
    x, design = noise(1, 3000).astype("f4"), fir.mne_highpass(100.0)
    x[0, 1000:2000] = 3.0
    zeros = np.flatnonzero(on.be.to_host(fir.convolve(on.be, on(x), design))[0] == 0)
    assert zeros.tolist() == list(range(1000, 2000 - 2 * design.reach))


def test_band_basis_measures_variance_and_ignores_trends():
    t = np.arange(250) / 250
    x = 3 * np.sin(2 * np.pi * 10 * t + 1) + 5 * np.sin(2 * np.pi * 40 * t) + 1e3 * t + 1e4
    assert np.sum((x @ spectra.band_basis(250, 250.0, (5, 15))) ** 2) == pytest.approx(
        4.5, rel=0.01
    )


def test_spline_weights_equal_mne():
    positions, sources = sim(256, 100, 1).positions, np.arange(0, 256, 4)
    expected = mne.channels.interpolation._make_interpolation_matrix(positions[sources], positions)
    assert_allclose(splines.spline_weights(positions, sources, np.arange(256)), expected, atol=1e-8)


def test_subsets_equal_pyprep():
    rng, candidates = np.random.RandomState(7), np.arange(3, 40)
    expected = [peer._get_random_subset(candidates, 9, rng) for _ in range(50)]
    assert (
        splines.random_subsets(np.random.RandomState(7).random_sample((50, 9)), candidates).tolist()
        == expected
    )


def test_weights_are_cached_within_a_bound(monkeypatch):
    monkeypatch.setattr(splines, "_CACHE_BYTES", 500_000)
    positions, good = sim().positions, np.ones(32, bool)
    draws = np.random.default_rng(0).random((20, 50, 8))
    first = splines.ransac_weights(positions, good, draws[0])
    assert splines.ransac_weights(positions.copy(), good, draws[0]) is first
    for uniforms in draws[1:]:
        assert splines.ransac_weights(positions, good, uniforms) is not first
    assert 0 < splines.cache.size() <= 500_000


def test_spans_and_windows():
    spans = remaining_spans(100, np.array([[90, 120], [10, 20], [15, 30]]), np.array([50, 12]))
    assert spans.tolist() == [[0, 10], [30, 50], [50, 90]]
    assert Windows.within(spans, 15, 15).starts.tolist() == [30, 50, 65]
    assert Windows.within(spans, 15, 15, cover=True).starts.tolist() == [30, 35, 50, 65, 75]
