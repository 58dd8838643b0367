"""`relax` against a plain loop from its definition, and on planted faults."""

import mne
import numpy as np
import pytest
import scipy.signal
import scipy.stats
from numpy.testing import assert_allclose
from support import noise, run, sim

from gpubad import criteria

mad = scipy.stats.median_abs_deviation


def windows_of(row, n):
    return [row[start : start + n] for start in range(0, len(row) - n + 1, n // 2)]


def slope(window, low, mains=()):
    freqs, power = scipy.signal.periodogram(window, len(window), "hann")
    used = (freqs >= low) & (freqs <= 75) & np.all([abs(freqs - m) > 2 for m in mains], axis=0)
    return np.polyfit(np.log(freqs[used]), np.log(power[used]), 1)[0]


def extreme_windows(row, n):
    """Which of the rules each window breaks: (rules, windows)."""
    each = windows_of(row, n)
    ranges = np.ptp(each, axis=1)
    top = np.sort(ranges)[-int(np.ceil(len(each) / 5)) :]
    counts, edges = np.histogram(row, 1000)
    surprise = [-np.log(counts[np.digitize(w, edges[1:-1])] / len(row)).sum() for w in each]
    return np.array(
        [
            ranges > max(np.median(ranges) + 25 * mad(ranges), np.median(top) + 8 * mad(top)),
            ranges < 2e-6,
            np.abs(each).max(axis=1) > 500e-6,
            np.abs(scipy.stats.zscore(scipy.stats.kurtosis(each, axis=1))) > 8,
            np.abs(scipy.stats.zscore(surprise)) > 8,
            [slope(w, 1) < -4 for w in each],
        ]
    )


def spoiled():
    s = sim(32, 200, 120)
    t = np.arange(s.data.shape[1]) / 200
    s.data[1, 2000:3600] *= 8
    s.data[2, 2000:6000] *= 0.005
    s.data[3] += 6e-4 * np.sin(2 * np.pi * 5 * t)
    s.data[4, 5050] += 2e-4
    s.data[5, 8000:8200] += 1e-4 * np.sin(2 * np.pi * 9 * t[:200])
    s.data[6, 9000:13000] = scipy.signal.lfilter(*scipy.signal.butter(3, 0.04), noise(4000)) * 1e-4
    return s


def test_extreme_equals_a_plain_loop(on):
    s = spoiled()
    rules = np.array(
        [extreme_windows(row, 200) for row in mne.filter.filter_data(s.data[:8], 200, 1, None)]
    )
    assert rules.any(axis=(0, 2)).all(), "every rule must fire somewhere"
    result = run(s, on(s.data), method=[criteria.Extreme(cap=1)])
    assert np.array_equal(result.window_scores["extreme"][:8], rules.any(axis=1))
    assert (
        [row for row in result.bads if row < 8]
        == np.flatnonzero(rules.any(axis=1).mean(axis=1) > 0.05).tolist()
        == [1, 2, 3, 6]
    )


def test_muscle_equals_a_plain_loop(on):
    s = sim()
    s.data[4, :1500] += noise(1500) * 4e-5
    expected = np.array(
        [
            [slope(w, 7, (50, 60)) for w in windows_of(row, 200)]
            for row in mne.filter.filter_data(s.data, 200, 1, None)
        ]
    )
    result = run(s, on(s.data), method=[criteria.Muscle()])
    assert_allclose(result.window_scores["muscle"], expected, atol=2e-3)
    assert (
        result.bads == np.flatnonzero((expected > -0.59).mean(axis=1) > 0.05).tolist()
        and 4 in result.bads
    )


@pytest.mark.parametrize(("count", "flagged"), [(6, 6), (7, 0)])
def test_windows_extreme_on_more_channels_than_may_be_removed_count_against_none(count, flagged):
    s = sim(30)
    s.data[:count, 1000:1600] += 9e-4 * np.sin(np.arange(600) * np.pi / 10)
    assert len(run(s, method=[criteria.Extreme()]).bads) == flagged


@pytest.mark.parametrize(("channels", "cap"), [(30, 6), (29, 5), (35, 7)])
def test_cap_takes_earlier_stages_then_the_worst(on, channels, cap):
    s = sim(channels)
    s.data[0] = 0
    s.data[1:7] *= np.arange(10, 70, 10)[:, None]
    s.data[7] = np.nan
    s.data[20] += noise(s.data.shape[1]) * 1.2e-5
    result = run(
        s,
        on(s.data),
        method=[criteria.Flat(), criteria.Deviation(), criteria.Muscle(), criteria.Cap()],
    )
    assert result.bads == [0, *range(9 - cap, 8)]
    assert {1, 20} <= set(result.over_cap) and not set(result.over_cap) & set(result.bads)
    assert result.status == "exclude"


def test_preset_begins_with_prep():
    s = sim(64, faults={9: "loud", 26: "disconnected"})
    relax, prep = run(s, method="relax"), run(s, method="prep")
    assert {9, 26} <= set(relax.bads) and len(relax.bads) <= 12
    for name in ("deviation", "hf_noise", "correlation"):
        assert relax.by_criterion[name] == prep.by_criterion[name]
