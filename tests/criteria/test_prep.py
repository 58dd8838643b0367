"""`prep` against pyprep."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import PHYSIONET, faulty, noise, pyprep_prep, real_raw, recording, run, sim

import gpubad
from gpubad import criteria

KINDS = (
    "nan",
    "flat",
    "deviation",
    "hf_noise",
    "correlation",
    "SNR",
    "dropout",
    "ransac",
    "manual",
)
FAULTS = {
    1: "flat",
    4: "loud",
    7: "hiss",
    12: "disconnected",
    19: "inverted",
    23: "pops",
    28: "mains",
}


def assert_equals_pyprep(result, peer, tolerance):
    for kind in KINDS:
        names = [result.ch_names[row] for row in result.by_criterion.get(kind.lower(), [])]
        assert sorted(names) == sorted(getattr(peer, f"bad_by_{kind}")), kind
    deviation, hf, best, ransac = (
        peer._extra_info[f"bad_by_{k}"] for k in ("deviation", "hf_noise", "correlation", "ransac")
    )
    pairs = [
        (result.scores["deviation"], deviation["robust_channel_deviations"]),
        (result.scores.get("hf_noise", 0), hf["hf_noise_zscores"]),
        (result.scores["correlation"], best["bad_window_fractions"]),
        (result.scores["ransac"], ransac["bad_window_fractions"]),
        (result.window_scores["correlation"], best["max_correlations"]),
        (result.window_scores["ransac"], ransac["ransac_correlations"].T),
    ]
    for got, expected in pairs:
        # The bound is absolute up to a z of 30, where float32 runs out of digits for it.
        assert np.all(np.abs(got - expected) <= tolerance * np.maximum(1, np.abs(expected) / 30))
    usable = peer.usable_idx
    z = (deviation["channel_amplitudes"].T - deviation["median_channel_amplitude"]) / deviation[
        "channel_amplitude_sd"
    ]
    assert_allclose(
        result.window_scores["deviation"][usable], z[usable], rtol=tolerance, atol=tolerance
    )
    if "hf_noise" in result.scores:
        z = (hf["noise_levels"].T - hf["median_channel_noisiness"]) / hf["channel_noisiness_sd"]
        assert_allclose(
            result.window_scores["hf_noise"][usable], z[usable], rtol=tolerance, atol=tolerance
        )


@pytest.mark.parametrize("name", [*PHYSIONET, "eeglab_data.set"])
def test_real_recordings(name):
    raw = real_raw(name)
    peer = pyprep_prep(raw, seed=3)
    assert_equals_pyprep(gpubad.detect(raw, method="prep", seed=3), peer, 1e-3)
    assert_equals_pyprep(gpubad.detect(raw, method="prep", seed=3, dtype="float64"), peer, 1e-6)
    from_file = gpubad.detect(recording(name), method="prep", seed=3)
    assert {n.strip(".").lower() for n in from_file.bad_names} == {
        n.lower() for n in peer.get_bads()
    }


@pytest.mark.parametrize(
    ("channels", "sfreq"), [(32, 100), (32, 2048), (64, 512.5), (128, 500), (256, 250), (256, 1000)]
)
def test_simulations(channels, sfreq):
    raw = sim(channels, sfreq, 11, FAULTS).to_raw()
    peer = pyprep_prep(raw)
    assert_equals_pyprep(gpubad.detect(raw, method="prep"), peer, 1e-3)
    assert_equals_pyprep(gpubad.detect(raw, method="prep", dtype="float64"), peer, 1e-6)


@cache
def awkward_case():
    s = sim(40, 250, 20, FAULTS)  # the last windows end exactly with the data
    s.data[30, 100] = np.nan
    s.data[33, 500:] = s.data[33, 500]
    raw = s.to_raw()
    raw.info["bads"] = ["E36"]
    return s, pyprep_prep(raw)


def test_every_backend(on):
    s, peer = awkward_case()
    options = {"method": "prep", "ch_names": s.ch_names, "bads": ["E36"]}
    assert peer.bad_by_ransac and peer.bad_by_nan and len(peer.bad_by_flat) == 2
    assert_equals_pyprep(run(s, on(s.data), **options), peer, 1e-3)
    if on.be.has_float64():
        assert_equals_pyprep(run(s, on(s.data), dtype="float64", **options), peer, 1e-6)


def test_dropout_is_zero_in_exact_arithmetic(on):
    s = sim()
    s.data[5, 1000:2400] = s.data[5, 1000]
    result = run(s, on(s.data), method="prep")
    assert result.by_criterion["dropout"] == [5] and 5 in result.by_criterion["correlation"]
    # Both filters reach 430 samples, which leaves 1430 to 1970 exactly zero.
    assert np.flatnonzero(result.window_scores["dropout"][5]).tolist() == [7, 8, 9]
    assert np.all(result.window_scores["correlation"][5, 7:10] == 0)


def test_flat_by_sd_alone(on):
    s = sim()
    s.data[4] = 1e-6 * np.sin(2 * np.pi * 49.3 * np.arange(4200) / 200)
    s.data[4, np.arange(4200) % 200 > 130] = 0  # a MAD of about 0.37 µV, and an SD of 0.57
    s.data[5] = 1e-6 * np.sign(np.sin(2 * np.pi * 20 * np.arange(4200) / 200 + 0.1))
    s.data[5, np.arange(4200) % 200 > 160] = 0  # a MAD of about 1 µV, and an SD of 0.9
    result = run(s, on(s.data), method=[criteria.Flat(0.94e-6)])
    assert result.bads == [4, 5] and result.scores["flat"][5] > 0.94e-6


def test_exactly_one_percent_of_windows_is_not_bad():
    s = sim(32, 100, 101)
    s.data[5, 1000:1100] = noise(100) * 1e-3
    result = run(s, method=[criteria.Correlation()])
    assert result.scores["correlation"][5] == pytest.approx(0.01) and 5 not in result.bads
    s.data[5, 3000:3100] = noise(100) * 1e-3
    assert 5 in run(s, method=[criteria.Correlation()]).bads


@pytest.mark.parametrize("sfreq", [250, 500, 2048])
@pytest.mark.parametrize("spoil", ["faults", "white", "spikes on the edges"])
def test_screening_stays_within_its_bound_and_keeps_every_verdict(sfreq, spoil):
    s = sim(32, sfreq, 21, FAULTS)
    if spoil == "white":
        s.data[:] += noise(*s.data.shape) * 1e-6 * sfreq**0.5
    elif spoil != "faults":
        s.data[::3, :: 5 * sfreq] += 3e-3
    exact, screened = (
        run(s, method=[criteria.Flat(), criteria.Ransac(exact=e)]).window_scores["ransac"]
        for e in (True, False)
    )
    assert np.abs(exact - screened).max() <= 2e-3
    threshold = float(np.median(exact)) + 1e-6
    close = run(s, method=[criteria.Flat(), criteria.Ransac(threshold)]).window_scores["ransac"]
    assert np.array_equal(close < threshold, exact < threshold)


def test_screening_is_in_use_by_default():
    s = sim(32, 500, 21, FAULTS)
    exact, screened = (
        run(s, method=[criteria.Ransac(exact=e)]).window_scores["ransac"] for e in (True, False)
    )
    assert np.abs(exact - screened).max() > 1e-5


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"positions": None}, "positions"),
        ({"picks": range(13)}, "too few channels"),
        ({"ch_types": "mag", "units": "pT"}, "MEG"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*implausible")
def test_ransac_is_skipped_and_the_rest_stands(options, why):
    result = run(faulty(), method="prep", **options)
    assert why in result.skipped["ransac"] and "ransac" not in result.by_criterion
    assert 9 in result.by_criterion["deviation"]


@pytest.mark.parametrize(
    "make",
    [
        lambda: criteria.Ransac(n_subsets=10**9),
        lambda: criteria.Deviation(-1),
        lambda: criteria.Correlation(float("nan")),
        lambda: criteria.Flat("1"),
    ],
)
def test_thresholds_are_validated(make):
    with pytest.raises((ValueError, TypeError), match="must be"):
        make()
