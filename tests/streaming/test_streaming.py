"""`BadChannelDetector` against mne-rt, a plain loop and planted faults."""

import tracemalloc

import mne
import numpy as np
import pytest
from support import faulty, noise, real_raw, sim

import gpubad
from benchmarks.peers import mne_rt_detector
from gpubad import BadChannelDetector

THREE = ["flat", "variance", "hf_noise"]


def described(s, **more):
    return {"ch_names": s.ch_names, "sfreq": s.sfreq, "positions": s.positions} | more


def compare_with_mne_rt(raw, method, convert):
    Peer = mne_rt_detector()
    ours, theirs = (
        BadChannelDetector(raw.info, method, history_windows=7, demean=False),
        Peer(raw.info, method, history_windows=7),
    )
    n, flagged = int(raw.info["sfreq"]), set()
    for start in range(0, raw.n_times - 2 * n, n):
        window = raw.get_data(start=start, stop=start + n)
        assert ours.update(convert(window)) == theirs.update(window)
        assert ours.get_scores() == theirs.get_scores() and ours.n_windows_ == theirs.n_windows_
        flagged |= set(ours.bad_channels_)
    assert flagged


@pytest.mark.parametrize("method", [*THREE, THREE])
def test_equals_mne_rt(on, method):
    s = faulty()
    s.data[3] = 0
    s.data[12, 2000:] += 3e-4
    compare_with_mne_rt(s.to_raw(), method, on)


@pytest.mark.parametrize("name", ["S001R01.edf", "S004R01.edf"])
def test_equals_mne_rt_on_real_data(name):
    compare_with_mne_rt(real_raw(name), THREE, np.asarray)


def test_correlation_equals_a_plain_loop(on):
    s = faulty(channels=64)
    window = s.data[:, 400:800]
    with np.errstate(invalid="ignore"):
        r = np.nan_to_num(np.corrcoef(window - window[:, :1]))
    nearest = np.argsort(np.linalg.norm(s.positions[:, None] - s.positions, axis=2))[:, 1:5]
    expected = [s.ch_names[i] for i in range(64) if r[i, nearest[i]].mean() < 0.7]
    assert (
        BadChannelDetector(described(s), "correlation", corr_threshold=0.7).update(on(window))
        == expected
    )
    assert 3 < len(expected) < 40


def test_correlation_passes_healthy_channels_and_catches_a_disconnected_one():
    raw = real_raw("S001R01.edf")
    data, detector = raw.get_data(), BadChannelDetector(raw.info, "correlation")
    data[20] = data[20, ::-1]
    for start in range(0, 4800, 160):
        bad = detector.update(data[:, start : start + 160])
    # T10 lies beside the reference ear, and by this definition has little to correlate with.
    assert set(bad) - {"T10"} == {raw.ch_names[20]}


def test_votes_roll_and_exactly_half_is_bad(on):
    s = sim()
    detector = BadChannelDetector(described(s), "flat", history_windows=4)
    good = s.data[:, :200]
    flat = good * (np.arange(32) != 5)[:, None]
    history = [
        (detector.update(on(w)), detector.scores_["E6"])
        for w in (good, good, flat, flat, good, good, good, good)
    ]
    assert [score for _, score in history] == [0, 0, 1 / 3, 0.5, 0.5, 0.5, 0.25, 0]
    assert [bool(bad) for bad, _ in history] == [False] * 3 + [True] * 3 + [False] * 2
    detector.reset()
    assert (detector.n_windows_, detector.update(on(flat))) == (0, ["E6"])


def test_offsets_nan_known_bads_and_other_channels(on):
    s = sim()
    window = (s.data[:, :400] + noise(32, 1) * 0.03).astype("f4")
    window[4, 7], window[9], window[0], window[31] = np.nan, 0.02, 0, 0
    names = [*s.ch_names[:31], "TRIGGER"]
    detector = BadChannelDetector(
        described(s, ch_names=names, bads=["E21"]), ["flat", "correlation"], reference="E1"
    )
    assert detector.update(on(window)) == ["E5", "E10", "E21"]


def test_meg_has_its_own_flat_threshold_and_types_stay_apart():
    info = mne.create_info(40, 200, ["mag"] * 20 + ["eeg"] * 20)
    window = noise(40, 400) * np.repeat([1e-13, 1e-5], 20)[:, None]
    window[3] *= 1e-4
    assert BadChannelDetector(info, ["flat", "variance"]).update(window) == ["3"]


def test_one_transfer_an_update_and_constant_memory(on, monkeypatch):
    s = sim()
    detector, window = BadChannelDetector(described(s), history_windows=3), on(s.data[:, :100])
    detector.update(window)
    sizes, to_host = [], type(on.be).to_host
    with monkeypatch.context() as patch:
        patch.setattr(
            type(on.be), "to_host", lambda be, x: sizes.append(tuple(x.shape)) or to_host(be, x)
        )
        detector.update(window)
    assert sizes == [(32,)]
    tracemalloc.start()
    used = [(detector.update(window), tracemalloc.get_traced_memory()[0])[1] for _ in range(40)]
    tracemalloc.stop()
    assert used[-1] - used[10] < 30 * window.shape[0] * window.shape[1]


def test_what_cannot_run_says_so():
    with pytest.warns(gpubad.GpubadWarning, match="is skipped"):
        detector = BadChannelDetector({"ch_names": list("abcd"), "sfreq": 64})
    assert set(detector.skipped_) == {"correlation", "hf_noise"}
    assert detector.update(np.zeros((4, 64))) == list("abcd")


@pytest.mark.parametrize(
    "options",
    [
        {"method": "flta"},
        {"method": []},
        {"min_bad_frac": 0},
        {"history_windows": 10**9},
        {"flat_threshold": -1},
        {"n_neighbors": 0},
    ],
)
def test_parameters_are_validated(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        BadChannelDetector(described(sim()), **options)


def test_wrong_channel_count():
    with pytest.raises(ValueError, match=r"Expected 32 channels.*Transpose"):
        BadChannelDetector(described(sim())).update(np.zeros((100, 32)))
