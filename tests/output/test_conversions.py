"""Between formats: events on their samples, exact codes, the clock, units and the head shape."""

import datetime
import json

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import ROOT, TEN_TWENTY, noise, quietly
from vendors import eeg_signals, events, read, read_edf, repair, scalp, write_edf, write_xdf

from gpubad._cli import main
from gpubad._input.assemble import load_recording
from gpubad._input.description import Description
from gpubad._output import fif
from gpubad._repair.cleaning import decide, detect_for_repair, write
from gpubad._repair.decide.case import Cleaning
from gpubad._repair.destination import destination
from gpubad._repair.record import in_words, read_record

DATE = datetime.datetime(2021, 3, 4, 5, 6, 7, tzinfo=datetime.UTC)
OTHERS = [".edf", ".bdf", ".vhdr"]


def raw_with(first=0, **others):
    """`others` are (type, values) by name."""
    types = ["eeg"] * 19 + [kind for kind, _ in others.values()]
    samples = np.vstack([scalp() * 1e-6, *(values for _, values in others.values())])
    info = mne.create_info([*TEN_TWENTY, *others], 200, types)
    return mne.io.RawArray(samples, info, first_samp=first).set_meas_date(DATE)


def through(tmp_path, raw, suffix, **options):
    raw.save(tmp_path / "a_raw.fif", **options)
    record = repair(tmp_path / "a_raw.fif", tmp_path / f"b{suffix}")
    return read(tmp_path / f"b{suffix}"), " ".join(record["not_kept"])


def pulses(codes, rest=0):
    values = np.full(4200, float(rest))
    for number, code in enumerate(codes):
        values[2500 + 100 * number :][:4] += code
    return values


@pytest.mark.parametrize("suffix", [".fif", *OTHERS])
@pytest.mark.parametrize("codes", [[1, 2, 3, 11, 12, 255], [65535, 1], [2**16, 2**22, 3 * 2**16]])
def test_codes_are_exact(tmp_path, suffix, codes):
    got, _ = through(tmp_path, raw_with(STI=("stim", pulses(codes))), suffix)
    assert_array_equal(got.get_data("STI")[0], pulses(codes))


@pytest.mark.parametrize("suffix", OTHERS)
def test_codes_that_do_not_fit_are_refused(tmp_path, capsys, suffix):
    raw_with(STI=("stim", pulses([1, 2**30 + 1]))).save(tmp_path / "a_raw.fif", fmt="double")
    assert main(["repair", str(tmp_path / "a_raw.fif"), "-o", str(tmp_path / f"b{suffix}")]) == 1
    assert "codes of STI" in capsys.readouterr().err and len(list(tmp_path.iterdir())) == 1


def test_large_codes_and_offsets_make_a_fif_of_doubles(tmp_path):
    rows = np.c_[scalp().T, pulses([1, 2**30 + 1]), 1e9 + noise(4200)]
    header = ",".join([*TEN_TWENTY, "Marker", "Aux"])
    np.savetxt(tmp_path / "a.csv", rows, "%.3f", ",", header=header, comments="")
    repair(tmp_path / "a.csv", tmp_path / "b.fif", "--sfreq", 200)
    got = read(tmp_path / "b.fif")
    assert mne.find_events(got)[:, 2].tolist() == [1, 2**30 + 1]
    assert_allclose(got.get_data() * np.r_[[1e6] * 19, 1, 1][:, None], rows.T, atol=6e-4, rtol=0)


@pytest.mark.parametrize("suffix", [".fif", ".edf", ".vhdr"])
def test_a_biosemis_status(tmp_path, suffix):
    status = pulses([1, 2, 255], 0x98FF00 - 2**24)
    status[:200] += 2**16  # it marks a new epoch in the first second
    status[3000:3004] -= 0xFF00
    whole = dict.fromkeys(["physical_range", "digital_range"], (-(2**23), 2**23 - 1))
    source = write_edf(
        tmp_path / "a.bdf", [*eeg_signals(scalp()), ("Status", "", 200, status, whole)]
    )
    said = str(repair(source, out := tmp_path / f"b{suffix}")["not_kept"])
    assert "17 bits" in said and ("lower 16 bits" in said) == (suffix == ".edf")
    bits = 2**16 if suffix == ".edf" else 2**17
    assert_array_equal(read(out).get_data("Status")[0], status % bits)


@pytest.mark.parametrize("suffix", [".fif", ".vhdr"])
def test_a_trigger_that_is_faster_than_the_electrodes_loses_no_pulse(tmp_path, suffix):
    fast = np.zeros(21_000)
    fast[[5001, 9003]] = 7, 9
    signals = [*eeg_signals(scalp()), ("Status", "", 1000, fast, {"physical_range": (0, 65535)})]
    repair(write_edf(tmp_path / "a.edf", signals), out := tmp_path / f"b{suffix}")
    assert_array_equal(read(out).get_data("Status")[0], fast)


def test_a_slow_scaled_trigger_keeps_its_codes_from_edf_to_bdf(tmp_path):
    codes = np.arange(210) % 7
    signals = [*eeg_signals(scalp()), ("Status", "", 10, codes, {"physical_range": (0, 65535)})]
    repair(write_edf(tmp_path / "a.edf", signals), tmp_path / "b.bdf")
    assert_array_equal(read(tmp_path / "b.bdf").get_data("Status")[0, 10::20], codes)


def test_a_fif_in_parts_and_epochs_from_an_array(tmp_path, monkeypatch):
    monkeypatch.setattr(fif, "SPLIT_SIZE", 2**20 + 200_000)
    monkeypatch.setattr(fif, "_LONGEST_BUFFER_SECONDS", 1)
    got, _ = through(tmp_path, raw_with().set_annotations(mne.Annotations(20, 0, "go")), ".fif")
    assert len(got.filenames) > 1 and events(got) == [(4000, "go")]
    assert_array_equal(got.get_data(), read(tmp_path / "a_raw.fif").get_data())
    np.save(tmp_path / "a.npy", x := scalp().reshape(19, 7, 600).swapaxes(0, 1))
    repair(tmp_path / "a.npy", tmp_path / "c-epo.fif", "--sfreq", 200, "--units", "uV")
    assert_allclose(mne.read_epochs(tmp_path / "c-epo.fif").get_data() * 1e6, x, rtol=1e-7)


@pytest.mark.parametrize("suffix", [".fif", ".fif.gz"])
def test_events_late_in_a_long_recording_keep_their_samples_in_fif(tmp_path, suffix):
    raw = raw_with(first=10**8)  # where float32 tells only every sixth sample from the next
    raw.set_annotations(mne.Annotations(np.arange(100, 107) / 200, 0.015, "go"))
    opened = load_recording(raw, Description())
    (job,) = decide([(opened, detect_for_repair(opened, {}))], Cleaning())
    write(job, destination(tmp_path / f"b{suffix}", opened))
    got = read(tmp_path / f"b{suffix}")
    assert events(got) == [(sample, "go") for sample in range(100, 107)]
    assert_allclose(got.annotations.duration, 0.015, atol=1e-6)


def test_samples_under_a_skip_are_kept(tmp_path):
    raw = raw_with().set_annotations(mne.Annotations([10], [10], "BAD_ACQ_SKIP"))
    with quietly():
        got, _ = through(tmp_path, raw, ".fif", buffer_size_sec=3)
    assert_array_equal(got.get_data(), read(tmp_path / "a_raw.fif").get_data())
    assert got.get_data()[0, 2000:4000].all()


def test_the_head_shape_stays_when_electrodes_are_placed_by_name(tmp_path):
    ears = {"nasion": [0, 0.1, 0], "lpa": [-0.08, 0, 0], "rpa": [0.08, 0, 0]}
    shape = mne.channels.make_dig_montage(**ears, hsp=noise(50, 3) / 20, coord_frame="head")
    raw = raw_with().set_montage(shape, on_missing="ignore")
    got, said = through(tmp_path, raw, ".fif")
    assert got.info["dig"] == read(tmp_path / "a_raw.fif").info["dig"] and not said
    assert np.isfinite([own["loc"][:3] for own in got.info["chs"]]).all()
    assert "head shape is lost" in str(repair(tmp_path / "a_raw.fif", tmp_path / "c.edf"))


@pytest.mark.parametrize("suffix", OTHERS)
def test_what_needs_a_little_adapting_is_written_and_said(tmp_path, suffix):
    long = "a very long name, of a channel "
    others = {long + "1": ("misc", noise(4200)), long + "2": ("eog", np.full(4200, 1e-5))}
    raw = raw_with(**others, **{"EDF Annotations": ("temperature", 37 + noise(4200))})
    raw._data[19, 7] = np.nan
    raw.info["subject_info"] = {
        "his_id": "no 5",
        "first_name": "Zoë Ann",
        "last_name": "de Example",
    }
    texts = ["two\nlines", "x@@Fz", "BAD_talk", "mine"]
    raw.set_annotations(
        mne.Annotations([1, 2, 3, 5], 0.5, texts, ch_names=[[], [], [], ["Fz", "Cz"]])
    )
    raw.set_meas_date(DATE.replace(year=1924)).crop(0, 20.97)
    got, said = through(tmp_path, raw, suffix)
    assert (got.n_times, len(set(got.ch_names))) == (4195, 22) and "reworded" in said
    assert sorted({sample for sample, _ in events(got)}) == [200, 400, 600, 1000]
    assert_allclose(got.get_data()[20:], raw.get_data()[20:], rtol=1e-4)
    with quietly():
        assert mne.Epochs(got, [[400, 0, 1], [600, 0, 1]], preload=True).selection.tolist() == [0]
    if suffix == ".vhdr":
        assert got.ch_names == raw.ch_names and got.info["meas_date"].year == 1924
        assert np.isnan(got.get_data()[19, 7]) and "subject" in said
        return
    assert all(word in said for word in ("renamed", "year 1924", "NaN"))
    assert set(got.annotations.ch_names[-1]) == {"Fz", "Cz"}
    stored = read_edf(tmp_path / f"b{suffix}")
    assert stored.patient.name == "Zoe_Ann_de_Example"
    assert [own.physical_dimension for own in stored.signals[18:]] == ["uV", "", "uV", "degC"]


def test_what_fif_cannot_hold_is_said(tmp_path):
    others = [("Temp", "degC", 200, 37 + noise(4200)), ("Leg", "nV", 200, 1e4 * noise(4200))]
    notes = [(1, None, "日本"), (90, None, "too late")]
    source = write_edf(tmp_path / "a.edf", eeg_signals(scalp()) + others, notes)
    content = source.read_bytes().replace(b"01.01.85", b"01.01.50")
    source.write_bytes(content.replace(b"Leg ", "Läg ".encode("latin-1")))
    said, got = str(repair(source, tmp_path / "b.fif")["not_kept"]), read(tmp_path / "b.fif")
    assert all(word in said for word in ("year 2050", "too late", "日本", "'Läg' to 'Lag'"))
    assert got.info["chs"][19]["unit"] == mne.io.constants.FIFF.FIFF_UNIT_CEL
    assert_allclose(got.get_data("Lag")[0], 1e-5 * noise(4200), atol=1e-9)


def test_coarse_rounding_is_named(tmp_path):
    raw = raw_with(Aux=("misc", 1e-5 * noise(4200) + (np.arange(4200) == 9)))
    assert "coarse for Aux." in through(tmp_path, raw, ".edf")[1]
    assert "coarse" not in str(repair(tmp_path / "a_raw.fif", tmp_path / "c.bdf")["not_kept"])


@pytest.mark.parametrize("suffix", [".fif", *OTHERS])
def test_xdf_keeps_its_markers_and_its_gaps(tmp_path, suffix):
    x = scalp()
    true = 500 + np.arange(4200) / 200.2 + 30 * (np.arange(4200) >= 2000)
    stamps, at = true + 0.001 * noise(4200), [300, 1999, 2000, 4100]
    source = write_xdf(
        tmp_path / "a.xdf",
        ("amp", "EEG", 200, TEN_TWENTY, stamps, x.T, 0.0),
        (
            "cues",
            "Markers",
            0,
            ["text"],
            np.r_[true[at], 400] + 70,
            ["a", "b", "c", "d", "early"],
            -70,
        ),
        ("keys", "Markers", 0, ["code"], true[[900]], [[12]]),
        ("eyes", "Gaze", 60, ["x"], true[:9], noise(9, 1)),
        date="2021-03-04T06:06:07+0100",
    )
    said, got = (
        str(repair(source, tmp_path / f"b{suffix}")["not_kept"]),
        read(tmp_path / f"b{suffix}"),
    )
    found = {text.split("/")[-1]: sample for sample, text in events(got)}
    marked = got.get_data()[:, [found[text] for text in ("a", "b", "c", "d", "12")]]
    assert_allclose(marked * 1e6, x[:, [*at, 900]], atol=0.01)
    assert (found["BAD_ACQ_SKIP"], found["c"], got.info["meas_date"]) == (2000, 8000, DATE)
    assert "eyes" in said and "early" in said


def test_a_text_export_keeps_its_date_and_marks_its_gaps(tmp_path):
    stamps = DATE.timestamp() + np.arange(4200) / 200 + 3 * (np.arange(4200) >= 2000)
    header = ",".join(["timestamps", *TEN_TWENTY])
    np.savetxt(
        tmp_path / "a.csv", np.c_[stamps, scalp().T], "%.3f", ",", header=header, comments=""
    )
    said, got = (
        str(repair(tmp_path / "a.csv", tmp_path / "b.fif")["not_kept"]),
        read(tmp_path / "b.fif"),
    )
    assert events(got) == [(2000, "BAD boundary"), (2000, "EDGE boundary")]
    assert got.info["meas_date"] == DATE and "clock is off by up to 3" in said


@pytest.mark.parametrize("kind", ["single", "double"])
def test_epochs_keep_their_events_and_unapplied_projectors(tmp_path, kind):
    raw = raw_with().set_eeg_reference(projection=True)
    found = [[500, 0, 3], [1500, 0, 7], [2500, 0, 3]]
    epochs = mne.Epochs(
        raw, found, {"a": 3, "b": 7}, -1, 3, baseline=None, proj=False, preload=True
    )
    epochs.save(tmp_path / "a-epo.fif", fmt=kind)
    repair(tmp_path / "a-epo.fif", tmp_path / "b-epo.fif")
    before, after = (mne.read_epochs(tmp_path / f"{own}-epo.fif", proj=False) for own in "ab")
    assert_array_equal(after.get_data(), before.get_data())
    assert (after.events.tolist(), after.event_id, after.proj) == (found, epochs.event_id, False)


def test_the_record_has_the_fields_of_its_format(tmp_path):
    stored = json.loads((ROOT / "tests" / "data" / "repair-format-3.json").read_text())
    record = repair(write_edf(tmp_path / "a.edf", eeg_signals(scalp())), tmp_path / "b.edf")
    assert list(record) == list(stored) and record["repair_format"] == stored["repair_format"]


@pytest.mark.parametrize("number", [1, 2, 3])
def test_a_stored_record_opens_whole(number):
    path = ROOT / "tests" / "data" / f"repair-format-{number}.json"
    stored, record = json.loads(path.read_text()), read_record(path)
    newest = json.loads(path.with_name("repair-format-3.json").read_text())
    assert record.keys() == newest.keys() and record | stored == record | {"repair_format": number}
    assert "Interpolated: E38" in "".join(in_words(record))
