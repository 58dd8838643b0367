"""A pause or a gap is a boundary that nothing is filtered across."""

import numpy as np
import pytest
import vendors
from numpy.testing import assert_allclose
from support import METHODS, TEN_TWENTY, noise, quietly
from vendors import eeg_signals, pause, scalp, write_edf

import gpubad
from gpubad._input.assemble import load_recording
from gpubad._input.description import Description
from gpubad._input.stamps import run_starts


def paused(folder, kind, x):
    """`x` at 200 Hz, with 5 s missing after its first 10."""
    stamps = 1000 + np.arange(x.shape[1]) / 200 + 5 * (np.arange(x.shape[1]) >= 2000)
    if kind == "edf":
        signals = eeg_signals(
            np.hstack([x[:, :2000], x[:, 1000:]]), physical_range=(-3276.8, 3276.7)
        )
        return pause(write_edf(folder / "a.edf", signals, [(1, None, "go")]), 10, 15)
    if kind == "vhdr":
        return vendors.write_brainvision(folder / "a.vhdr", x, markers=["New Segment,,2001,1,0"])
    if kind == "xdf":
        return vendors.write_xdf(folder / "a.xdf", ("amp", "EEG", 200, TEN_TWENTY, stamps, x.T))
    header = ",".join(["time", *TEN_TWENTY])
    np.savetxt(folder / "a.csv", np.c_[stamps, x.T], "%.3f", ",", header=header, comments="# uV\n")
    return folder / "a.csv"


@pytest.mark.parametrize("kind", ["edf", "vhdr", "xdf", "csv"])
@pytest.mark.parametrize("method", [own for own in METHODS if own != "basic"])
def test_a_new_offset_after_a_pause_changes_nothing(tmp_path, kind, method):
    x, results = np.round(scalp(), 1), []
    for step in (0, 2000):
        x[5, 2000:] += step
        path = paused(tmp_path, kind, x)
        with quietly():
            results.append(gpubad.detect(path, method=method))
    assert load_recording(path, Description()).pauses.tolist() == [2000]
    assert results[0].bads == results[1].bads and results[0].episodes == results[1].episodes
    assert_allclose(results[0].badness, results[1].badness, rtol=0.02, atol=0.01)


def test_a_bad_annotation_after_a_pause_lies_on_its_own_samples(tmp_path):
    path = write_edf(tmp_path / "a.edf", eeg_signals(scalp(200, 30)), [(26, 2, "BAD_talk")])
    assert gpubad.detect(pause(path, 10, 15)).bad_segments == [(21, 23)]


def test_records_whose_times_are_rounded_have_no_pauses(tmp_path):
    signals = eeg_signals(scalp(200, 21)[:, :4175])
    path = write_edf(tmp_path / "a.edf", signals, [(1, None, "go")], data_record_duration=0.125)
    content = path.read_bytes().replace(b"EDF+C", b"EDF+D")
    for at in np.arange(1, 167) * 0.125:
        exact, rounded = b"+%g\x14\x14" % at, b"+%g\x14\x14" % round(at, 2)
        content = content.replace(exact, rounded.ljust(len(exact), b"\0"))
    path.write_bytes(content)
    assert load_recording(path, Description()).pauses.tolist() == []


INDEX = np.arange(20_000)
STAMPS = {
    "even": INDEX / 250,
    "a rate that is off by 0.1%": INDEX / 250.25,
    "jitter": INDEX / 250 + 0.003 * noise(20_000),
    "packets": INDEX // 12 * 12 / 250 + 0.01 * np.abs(noise(1667))[INDEX // 12],
    "packets of a second": INDEX // 250 * 1.0,
    "held up for a second": np.where((INDEX > 3000) & (INDEX < 3250), 13, INDEX / 250),
}


@pytest.mark.parametrize("name", STAMPS)
def test_jitter_is_no_gap_and_hides_none(name):
    assert run_starts(STAMPS[name], 250).tolist() == [0]
    for jump in (3.0, -40.0):
        assert run_starts(STAMPS[name] + jump * (INDEX >= 9000), 250).tolist() == [0, 9000]
