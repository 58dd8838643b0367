"""`basic` and `tiered` against plain loops, MNE's bridge detector and planted faults."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyprep import NoisyChannels
from support import faulty, nearest_to, noise, quietly, real_raw, run, sim

import gpubad
from gpubad import criteria


def test_basic_equals_a_plain_loop(on):
    s = faulty()
    x = s.data + noise(32, 1) * 1e-4
    sd = x.std(axis=1)
    z = (sd - np.median(sd)) / (1.4826 * np.median(np.abs(sd - np.median(sd))))
    r = [
        np.mean(
            [
                abs(np.corrcoef(x[i], x[j])[0, 1]) if 3 not in (i, j) else 0
                for j in range(max(0, i - 5), min(32, i + 6))
                if j != i
            ]
        )
        for i in range(32)
    ]
    flat, loud, alone = (
        [3],
        np.flatnonzero(z > 4).tolist(),
        np.flatnonzero(np.less(r, 0.4)).tolist(),
    )
    assert 9 in loud and 26 in alone
    assert gpubad.detect_flat(on(x)) == flat
    assert gpubad.detect_high_variance(on(x)) == loud
    assert gpubad.detect_low_correlation(on(x)) == alone
    result = run(s, on(x), method="basic")
    assert result.bads == sorted({*flat, *loud, *alone})
    assert_allclose(result.scores["high_variance"], z, atol=1e-3)
    assert_allclose(result.scores["low_correlation"], r, atol=1e-5)


def test_basic_boundaries():
    x = np.array([[0, 1.0], [0, 0.5], [0, 0.25]]).repeat(50, axis=1) * 2.0**-17
    assert gpubad.detect_flat(x, threshold=2.0**-18) == [2]
    assert gpubad.detect_high_variance(noise(2, 99) * [[1], [1e6]]) == []
    assert gpubad.detect_high_variance(noise(99) * np.array([[1], [1], [1], [1], [50]])) == []
    assert gpubad.detect_high_variance(noise(9, 999) * np.array([1] * 8 + [1e-3])[:, None]) == []
    assert gpubad.detect_low_correlation(noise(1, 99)) == []
    assert gpubad.detect_flat(noise(3, 99) * [[1e-12], [1e-14], [1e-12]]) == [1]


@pytest.mark.parametrize("name", ["S001R01.edf", "S001R02.edf", "S002R01.edf", "S004R01.edf"])
def test_bridges_equal_mne(name):
    raw = real_raw(name)
    with quietly():
        pairs, _ = mne.preprocessing.compute_bridged_electrodes(raw)
    result = gpubad.detect(raw, method="tiered")
    assert sorted(result.groups.get("bridged", [])) == sorted(map(list, pairs))
    assert result.by_criterion["bridged"] == sorted(later for _, later in pairs)
    if name == "S002R01.edf":
        assert [[raw.ch_names[row] for row in group] for group in result.groups["bridged"]] == [
            ["Oz", "Iz"]
        ]


def test_unconfirmed_rule_drops_eleven():
    assert (
        len(gpubad.detect(real_raw("S001R01.edf"), method=[criteria.Bridged(confirm=False)]).bads)
        == 11
    )


@pytest.mark.parametrize("channels", [32, 64])
def test_tier_one(on, channels):
    s = sim(channels)
    group = sorted(nearest_to(s, 0, 3))
    s.data[group] = s.data[group].mean(axis=0) + noise(3, s.data.shape[1]) * 1e-7
    s.data[20] *= 10
    s.data[25] = noise(s.data.shape[1]) * 0.9e-6
    result = run(s, on(s.data), method="tiered")
    assert [result.by_criterion[k] for k in ("flat", "bridged", "high_variance")] == [
        [25],
        group[1:],
        [20],
    ]
    assert result.must_drop == sorted([20, 25, *group[1:]]) == gpubad.plan_repair(result).drop
    variance = s.data.var(axis=1)
    others = np.delete(variance, result.must_drop)
    assert result.scores["high_variance"][20] == pytest.approx(
        variance[20] / np.quantile(others, 0.99, method="hazen"), rel=1e-4
    )


def test_tier_two_is_ransac_without_tier_one():
    s = sim(faults={3: "flat", 12: "inverted"})
    result = run(s, method="tiered", dtype="float64")
    raw = s.to_raw().drop_channels(["E4"])
    peer = NoisyChannels(raw, random_state=0)
    peer.find_bad_by_ransac()
    assert (
        [s.ch_names[row] for row in result.by_criterion["ransac"]] == peer.bad_by_ransac == ["E13"]
    )
    assert result.clustering["n_bad_channels"] == 1
