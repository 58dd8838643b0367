"""A clean file has the recording's true size and rate, and other programs can open it."""

import datetime
import shutil
import subprocess

import mne
import numpy as np
import pybv
import pytest
from numpy.testing import assert_allclose
from support import TEN_TWENTY, quietly
from vendors import eeg_signals, events, pause, read, repair, scalp, write_edf

from gpubad._input.edf.header import Header

STATUS = 7.0 * (np.arange(4200) % 1000 // 10 == 25)


@pytest.mark.parametrize(("unit", "scale"), [("V", 1e-6), ("mV", 1e-3), ("µV", 1), ("nV", 1e3)])
@pytest.mark.parametrize("silent", [np.s_[:, :200], np.s_[:, :2600], np.s_[:11]])
def test_a_table_without_units(tmp_path, unit, scale, silent):
    x = scalp()
    x[silent] = 0
    np.savez(tmp_path / "a.npz", data=x * scale, sfreq=200, ch_names=TEN_TWENTY)
    notes = str(repair(tmp_path / "a.npz", tmp_path / "b.fif")["notes"])
    assert_allclose(read(tmp_path / "b.fif").get_data("O2")[0] * 1e6, x[18], atol=1e-4)
    assert (f"taken to hold {unit}" in notes) == (unit != "V")


def test_an_edf_without_units(tmp_path):
    source = write_edf(tmp_path / "a.edf", [(own[0], "", *own[2:]) for own in eeg_signals(scalp())])
    assert "taken to hold µV" in str(repair(source, tmp_path / "b.fif")["notes"])
    assert_allclose(read(tmp_path / "b.fif").get_data() * 1e6, scalp(), atol=0.01)
    repair(source, tmp_path / "c.edf")
    assert (tmp_path / "c.edf").read_bytes() == source.read_bytes()


@pytest.mark.parametrize("suffix", [".edf", ".bdf", ".vhdr", ".fif"])
@pytest.mark.parametrize("unit", ["nV", "mV", "V"])
def test_mne_reads_each_unit_at_its_true_size(tmp_path, unit, suffix):
    x = scalp() * 1e-6
    with quietly():
        pybv.write_brainvision(
            data=x, sfreq=200, ch_names=TEN_TWENTY, fname_base="a", folder_out=tmp_path, unit=unit
        )
    repair(tmp_path / "a.vhdr", tmp_path / f"b{suffix}")
    assert_allclose(read(tmp_path / f"b{suffix}").get_data(), x, atol=1e-8)


def test_a_copy_says_that_mne_misreads_its_unit(tmp_path):
    signals = [(name, "nV", 200, 1e3 * own) for name, own in zip(TEN_TWENTY, scalp(), strict=True)]
    record = repair(write_edf(tmp_path / "a.edf", signals), tmp_path / "b.edf")
    assert "for volts" in str(record["notes"])


@pytest.mark.parametrize("sfreq", [200, 512.5, 600.614990234375, 1017.2526245117188])
def test_any_change_of_the_rate_is_said(tmp_path, sfreq):
    info = mne.create_info(TEN_TWENTY, sfreq, "eeg")
    mne.io.RawArray(scalp() * 1e-6, info).save(tmp_path / "a_raw.fif")
    said = str(repair(tmp_path / "a_raw.fif", tmp_path / "b.edf")["not_kept"])
    assert ("is stored as" in said) == (abs(read(tmp_path / "b.edf").info["sfreq"] - sfreq) > 1e-8)


def with_a_bad_segment(path, status=True, notes=()):
    x = scalp()
    x[:, 1000:1400] = 0
    if path.suffix == ".fif":
        info = mne.create_info([*TEN_TWENTY, "Status"], 200, ["eeg"] * 19 + ["stim"])
        raw = mne.io.RawArray(np.vstack([x * 1e-6, STATUS]), info).pick(range(19 + status))
        raw.set_annotations(mne.Annotations(notes, 0, "go")).save(path)
        return path
    top = 2**23 if path.suffix == ".bdf" else 2**15
    whole = dict.fromkeys(["physical_range", "digital_range"], (-top, top - 1))
    signals = eeg_signals(x) + [("Status", "", 200, STATUS, whole)] * status
    return write_edf(path, signals, [(at, None, "go") for at in notes] or None)


@pytest.mark.parametrize("name", ["a.bdf", "a.edf", "a_raw.fif"])
def test_a_bdf_whose_events_are_in_status_stays_plain(tmp_path, name):
    record = repair(with_a_bad_segment(tmp_path / name), out := tmp_path / "b.bdf")
    assert [own.name for own in Header.read(out).signals] == [*TEN_TWENTY, "Status"]
    assert record["bad_segments"] == [[5, 7]] and "record alone" in str(record["not_kept"])
    if shutil.which("octave"):  # BioSig is EEGLAB's reader
        code = f"pkg load biosig; h = sopen('{out}', 'r'); disp(h.EVENT.POS(h.EVENT.TYP == 7)')"
        done = subprocess.run(["octave", "--eval", code], capture_output=True, text=True)
        if "biosig is not installed" not in done.stderr:
            assert done.stdout.split()[-4:] == ["251", "1251", "2251", "3251"]


@pytest.mark.parametrize("name", ["a.edf", "a_raw.fif"])
@pytest.mark.parametrize(("status", "notes"), [(False, []), (True, [3])])
def test_a_bdf_with_annotations_has_one_rate_for_fieldtrip(tmp_path, name, status, notes):
    repair(with_a_bad_segment(tmp_path / name, status, notes), out := tmp_path / "b.bdf")
    assert len({own.samples for own in Header.read(out).signals}) == 1
    assert events(read(out)) == [(600, "go")] * len(notes) + [(1000, "BAD_gpubad")]


@pytest.mark.parametrize(("later", "resumed"), [(0, 3000), (5000, 2000)])
def test_a_pause_ends_with_a_new_segment(tmp_path, later, resumed):
    notes = [(0, None, "x" * 30)]
    source = write_edf(tmp_path / "a.edf", eeg_signals(scalp()), notes, starttime=datetime.time(5))
    repair(pause(source, 10, 15, later), tmp_path / "b.vhdr")
    markers = (tmp_path / "b.vmrk").read_text().splitlines()
    assert [own.split(",")[2] for own in markers if "=New Segment," in own] == [
        "1",
        f"{resumed + 1}",
    ]


def test_the_unit_of_another_sensor_is_not_the_electrodes(tmp_path):
    rows, header = np.c_[scalp().T, scalp()[0] / 20], ",".join([*TEN_TWENTY, "ECG (mV)"])
    np.savetxt(tmp_path / "a.csv", rows, "%.3f", ",", header=header, comments="")
    repair(tmp_path / "a.csv", tmp_path / "b.fif", "--sfreq", 200)
    assert_allclose(read(tmp_path / "b.fif").get_data(TEN_TWENTY) * 1e6, scalp(), atol=1e-3)
