"""The drop-in class and the robust reference against pyprep itself."""

import copy
import inspect
import logging
from functools import cache

import mne
import numpy as np
import pyprep
import pytest
from numpy.testing import assert_allclose
from support import faulty, quietly, real_raw, sim

import gpubad
from gpubad.compat.pyprep import NoisyChannels


def assert_same(ours, theirs):
    assert {k: sorted(v) for k, v in ours.get_bads(as_dict=True).items()} == {
        k: sorted(v) for k, v in theirs.get_bads(as_dict=True).items()
    }
    for kind, entries in theirs._extra_info.items():
        assert ours._extra_info[kind].keys() == entries.keys()
        for key, expected in entries.items():
            got = ours._extra_info[kind][key]
            assert np.shape(got) == np.shape(expected), key
            assert_allclose(np.asarray(got, float), expected, rtol=1e-6, atol=1e-12, err_msg=key)
    for name in (
        "EEGData",
        "EEGFiltered",
        "usable_idx",
        "n_samples",
        "n_samples_original",
        "n_chans_new",
    ):
        assert_allclose(
            getattr(ours, name), getattr(theirs, name), rtol=0, atol=1e-14, err_msg=name
        )
    assert ours.random_state.rand() == theirs.random_state.rand()


def both(raw, **options):
    return NoisyChannels(raw, random_state=5, **options), pyprep.NoisyChannels(
        raw.copy(), random_state=5, **options
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"do_detrend": False},
        {"matlab_strict": True},
        {"reject_by_annotation": "omit"},
        {"correlation": False, "ransac": False},
        {"bad_by_manual": ["E2", "E4"]},
    ],
    ids=str,
)
def test_equal_results(options):
    raw = faulty().to_raw().set_annotations(mne.Annotations([3.3], [4.1], ["BAD_move"]))
    raw._data[30, 9], raw.info["bads"] = np.nan, ["E12"]
    raw.set_channel_types({"E32": "eog"})
    before = raw.get_data()
    ours, theirs = both(raw, **options)
    ours.find_all_bads()
    with quietly():
        theirs.find_all_bads()
    assert_same(ours, theirs)
    assert np.array_equal(raw.get_data(), before, equal_nan=True)


def test_equal_on_real_data_with_other_parameters():
    pair = both(real_raw("S004R01.edf").crop(0, 30))
    for detector in pair:
        detector.find_bad_by_deviation(3.29)
        detector.find_bad_by_hfnoise(2)
        detector.find_bad_by_correlation(0.7, 0.6, 0.05)
        detector.find_bad_by_SNR()
        detector.find_bad_by_PSD(2, 2, 40)
        detector.find_bad_by_ransac(31, 0.3, 0.8, 0.2, 2.5, True, 9)
    assert_same(*pair)
    assert sorted(copy.deepcopy(pair[0]).get_bads()) == sorted(pair[1].get_bads())


def test_low_rate_and_faint_channel():
    raw = sim(sfreq=80).to_raw()
    raw._data[2] *= 1e-12
    pair = both(raw, do_detrend=False)
    for detector in pair:
        detector.find_bad_by_hfnoise()
    assert_same(*pair)
    assert pair[0].bad_by_flat == ["E3"]


def test_signatures_match():
    for name, theirs in inspect.getmembers(pyprep.NoisyChannels, inspect.isfunction):
        if name == "__init__" or not name.startswith("_"):
            expected, got = (
                [(p.name, p.kind, p.default) for p in inspect.signature(f).parameters.values()]
                for f in (theirs, getattr(NoisyChannels, name))
            )
            assert got[: len(expected)] == expected


def mostly_bad(detector):
    detector.bad_by_deviation = detector.ch_names_new[:26].tolist()
    detector.find_bad_by_ransac()


@pytest.mark.parametrize(
    ("error", "call"),
    [
        (AssertionError, lambda cls, raw: cls(raw.get_data())),
        (AssertionError, lambda cls, raw: cls(raw, ransac=1)),
        (ValueError, lambda cls, raw: cls(raw, reject_by_annotation="drop")),
        (MemoryError, lambda cls, raw: cls(raw).find_bad_by_ransac(int(1e100))),
        (TypeError, lambda cls, raw: cls(raw).find_bad_by_ransac(35.5)),
        (OSError, lambda cls, raw: mostly_bad(cls(raw))),
        (OSError, lambda cls, raw: cls(raw.pick(range(8))).find_bad_by_ransac()),
        (ValueError, lambda cls, raw: cls(raw.set_montage(None)).find_bad_by_ransac()),
    ],
)
def test_exception_types(error, call):
    for cls in (NoisyChannels, pyprep.NoisyChannels):
        with pytest.raises(error):
            call(cls, sim().to_raw())


def test_logs_as_pyprep_does(caplog):
    raw = sim().to_raw().set_annotations(mne.Annotations([2, 6, 11], [2, 2, 2], "BAD"))
    with caplog.at_level(logging.INFO, "pyprep"):
        NoisyChannels(raw, reject_by_annotation="omit").get_bads(verbose=True)
        NoisyChannels(raw, matlab_strict=True, reject_by_annotation="omit")
    for phrase in ("edge effects", "uniquely bad", "not available in MATLAB PREP"):
        assert phrase in caplog.text


@cache
def referenced(name):
    raw = real_raw(name).crop(0, 30) if name else faulty(channels=48, seconds=16).to_raw()
    raw.info["bads"] = [raw.ch_names[40]]
    with quietly():
        peer = pyprep.Reference(
            raw.copy(), {"ref_chs": raw.ch_names, "reref_chs": raw.ch_names}, random_state=2
        )
        return raw, peer.perform_reference()


@pytest.mark.parametrize("name", [None, "S002R01.edf"])
def test_robust_reference_equals_pyprep(name):
    raw, peer = referenced(name)
    got = gpubad.robust_reference(raw, seed=2)
    assert {raw.ch_names[row] for row in got.interpolated} == set(peer.interpolated_channels)
    assert set(got.data.info["bads"]) == set(peer.still_noisy_channels)
    assert_allclose(got.reference_signal, peer.reference_signal_new, atol=1e-12)
    assert_allclose(got.data.get_data(), peer.raw.get_data(), atol=1e-12)
    assert raw.info["bads"] == [raw.ch_names[40]]


def test_robust_reference_on_every_backend(on):
    raw, peer = referenced(None)
    got = gpubad.robust_reference(
        on(raw.get_data()), 200, positions=sim(48).positions, bads=[40], seed=2
    )
    assert on.be.holds(got.data)
    assert_allclose(on.be.to_host(got.data), peer.raw.get_data(), atol=1e-9)


def test_robust_reference_keeps_nan_and_other_channels_to_themselves():
    raw = faulty().to_raw().set_channel_types({"E32": "eog"})
    raw._data[5, 77] = raw._data[31, 3] = np.nan
    got = gpubad.robust_reference(raw, method="auto")
    assert got.interpolated == [3, 5, 9, 17, 26]
    assert np.abs(got.data.get_data("eeg").mean(axis=0)).max() < 1e-15
    assert np.array_equal(got.data.get_data("eog"), raw.get_data("eog"), equal_nan=True)
