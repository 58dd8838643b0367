"""Per-trial metrics against plain loops."""

import mne
import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from numpy.testing import assert_allclose
from support import noise, sim

import gpubad

NEIGHBORS = {0: [1, 2, 3], 1: [0, 2], 2: [0], 3: [0, 1, 2, 4], 4: []}


def uneven_trials():
    trials = [
        (noise(5, n, seed=n) + noise(1, n, seed=n + 1) + [[3], [0], [-2], [0], [1]]) * 1e-5
        for n in (90, 40, 121, 77)
    ]
    trials[1][0, 5:9] = trials[2][2, -3:] = np.nan
    return trials


def by_definition(metric, trials, channel, trial):
    x = trials[trial][channel]
    own, others = x[~np.isnan(x)], [trials[trial][j] for j in NEIGHBORS[channel]]
    everything = np.hstack([t[channel] for t in trials])
    z = (own - np.nanmean(everything)) / np.nanstd(everything)
    if metric == "neighbexpvar":
        table = np.array([x, np.ones_like(x), *others])
        table = table[:, ~np.isnan(table).any(axis=0)]
        residual = table[0] - np.linalg.lstsq(table[1:].T, table[0])[0] @ table[1:]
        return 1 - residual.var() / table[0].var()
    if metric == "neighbcorr":
        return np.median(
            [
                np.ma.corrcoef(np.ma.masked_invalid([x, y]).T[~np.isnan(x + y)].T)[0, 1]
                for y in others
            ]
            or np.nan
        )
    if metric == "neighbstdratio":
        return np.median(
            [abs(own.std(ddof=1) - np.nanstd(y, ddof=1)) / np.nanstd(y, ddof=1) for y in others]
            or np.nan
        )
    return {
        "var": own.var(ddof=1),
        "std": own.std(ddof=1),
        "db": 10 * np.log10(own.var(ddof=1)),
        "1/var": 1 / own.var(ddof=1),
        "mad": scipy.stats.median_abs_deviation(own),
        "max": own.max(),
        "min": own.min(),
        "maxabs": np.abs(own).max(),
        "range": np.ptp(own),
        "kurtosis": scipy.stats.kurtosis(own, fisher=False),
        "zvalue": z.mean(),
        "maxzvalue": z.max(),
    }[metric]


@pytest.mark.parametrize(
    "metric",
    [
        "var",
        "std",
        "db",
        "1/var",
        "mad",
        "max",
        "min",
        "maxabs",
        "range",
        "kurtosis",
        "zvalue",
        "maxzvalue",
        "neighbexpvar",
        "neighbcorr",
        "neighbstdratio",
    ],
)
def test_metric(on, metric):
    trials = uneven_trials()
    expected = np.array([[by_definition(metric, trials, c, t) for t in range(4)] for c in range(5)])
    got = gpubad.trial_metric([on(trial) for trial in trials], metric, neighbors=NEIGHBORS)
    assert_allclose(got, expected, rtol=0, atol=1e-5 * np.nanmax(np.abs(expected)))


def test_meg_sizes_and_constant_channels():
    x = noise(3, 5, 200) * 1e-13
    x[:, 1] = 7e-13
    assert_allclose(
        gpubad.trial_metric(x, "kurtosis")[0],
        scipy.stats.kurtosis(x[:, 0] * 1e13, axis=1, fisher=False),
        rtol=1e-5,
    )
    for metric in ("var", "neighbexpvar", "neighbcorr", "zvalue"):
        assert np.all(gpubad.trial_metric(x, metric, neighbors=NEIGHBORS)[1] == 0)


@pytest.mark.parametrize(
    ("inverted", "flagged_by"),
    [
        (0, []),
        (1, ["any"]),
        (2, ["any", "median"]),
        (3, ["any", "median", "most"]),
        (4, ["any", "median", "most", "all"]),
    ],
)
def test_nbdetect(inverted, flagged_by):
    x = noise(1, 1, 300) * np.array([1] + [-1] * inverted + [1] * (5 - inverted))[
        :, None
    ] + 0.1 * noise(1, 6, 300, seed=1)
    for mode in ("median", "any", "most", "all"):
        found = gpubad.find_bad_channels_in_trials(
            x, "neighbcorr", threshold=0.5, nbdetect=mode, neighbors={0: [1, 2, 3, 4]}
        )
        assert found == ([0] if mode in flagged_by else []), mode


def test_segments_channels_preselection_and_annotations():
    s = sim(seconds=10.5)
    s.data[4, 450] = s.data[20, 1500] = 5e-3
    raw = s.to_raw()
    epochs = mne.make_fixed_length_epochs(raw, 1.0)
    options = {"metric": "maxabs", "threshold": 1e-3}
    for data, more in [
        (raw, {"trial_seconds": 1}),
        (epochs, {}),
        (s.data, {"sfreq": 200, "trial_seconds": 1}),
    ]:
        segments = gpubad.find_bad_segments(data, **options, **more)
        assert (segments.trials, segments.samples) == ([2, 7], [(400, 600), (1400, 1600)])
        assert gpubad.find_bad_channels_in_trials(data, **options, **more) == [4, 20]
    assert gpubad.find_bad_segments(epochs, picks=range(10, 32), **options).trials == [7]
    assert gpubad.find_bad_channels_in_trials(epochs, trials=[9, 7, 5], **options) == [20]
    assert len(gpubad.find_bad_segments(epochs, threshold_side="below", **options).trials) == 10
    raw.set_annotations(segments.to_annotations())
    assert mne.make_fixed_length_epochs(raw, 1.0, preload=True).selection.tolist() == [
        0,
        1,
        3,
        4,
        5,
        6,
        8,
        9,
    ]


def test_a_value_at_the_threshold_does_not_cross():
    x = np.tile([0.0, 2.0, 1.0], (2, 2, 9))
    assert gpubad.find_bad_segments(x, "range", threshold=2).trials == []
    assert gpubad.find_bad_segments(x, "range", threshold=1.99).trials == [0, 1]


def test_neighbor_builders():
    s = sim()
    apart = np.linalg.norm(s.positions[:, None] - s.positions, axis=2) + np.diag([np.inf] * 32)
    nearest = gpubad.find_neighbors(s.positions, n_neighbors=3)
    assert np.array_equal(nearest, apart <= np.sort(apart)[:, [2]])
    assert np.array_equal(
        gpubad.find_neighbors(s.to_raw(), "distance", max_distance=0.05), apart <= 0.05
    )
    mesh = gpubad.find_neighbors(s.positions * 1000, "triangulation")
    theirs = mne.channels.find_ch_adjacency(s.to_raw().info, "eeg")[0].toarray().astype(
        bool
    ) & ~np.eye(32, dtype=bool)
    assert (mesh != theirs).sum() < 0.1 * theirs.sum()
    x = s.data[None]
    by_name = {
        s.ch_names[i]: [s.ch_names[j] for j in np.flatnonzero(row)] for i, row in enumerate(nearest)
    }
    values = [
        gpubad.trial_metric(x, "neighbcorr", neighbors=n, ch_names=s.ch_names)
        for n in (nearest, scipy.sparse.csr_array(nearest), by_name)
    ]
    assert_allclose(values[1:], [values[0]] * 2)


def test_neighbor_plot():
    trials = uneven_trials()
    matrix = gpubad.plot_neighbor_metric(trials, neighbors=NEIGHBORS).axes[0].images[0].get_array()
    assert [np.flatnonzero(~row).tolist() for row in matrix.mask] == list(NEIGHBORS.values())
    assert matrix[3, 4] == pytest.approx(
        np.median([np.corrcoef(t[3], t[4])[0, 1] for t in trials]), abs=1e-5
    )


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (noise(4, 99), {}, "trial_seconds"),
        (noise(2, 4, 99), {"metric": "vra"}, "Unknown metric"),
        (noise(2, 4, 99), {"metric": "neighbcorr"}, "neighbors="),
        (noise(2, 4, 99), {"pick": [1]}, "Did you mean 'picks'"),
        ([noise(4, 9), noise(3, 9)], {}, "same channels"),
    ],
)
def test_errors(data, options, message):
    with pytest.raises(ValueError, match=message):
        gpubad.trial_metric(data, **options)
