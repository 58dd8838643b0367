"""`gpubad repair`."""

import datetime
import json
import tracemalloc

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import TEN_TWENTY, noise, quietly, sim
from vendors import events, marks

import gpubad
from gpubad._cli import main
from gpubad._output import formats, tracks
from gpubad._repair import cleaning

DATE = datetime.datetime(2021, 3, 4, 5, 6, 7, tzinfo=datetime.UTC)


MARKS = [("interpolated", "E13", 2800, 4000), ("interpolated", "E4", 0, 4000)]
MARKS += [("restored", "E8", 0, 4000)]


def session(date=DATE):
    s = sim(32, 100, 42, faults={3: "hiss"})
    s.data[7] *= -1
    s.data[12, 3000:] = 0
    s.data[:, 1000:1200] = 0
    others = mne.create_info(["VEOG", "STI"], 100, ["eog", "stim"])
    pulses = np.arange(4200) % 500 == 250
    raw = s.to_raw().add_channels(
        [mne.io.RawArray([1e-4 * noise(4200), 5 * pulses], others)], force_update_info=True
    )
    return raw.set_meas_date(date).crop(2).set_annotations(mne.Annotations([4], [1], "cue"))


def repair(*arguments):
    return main(["repair", *map(str, arguments)])


@pytest.fixture
def source(tmp_path):
    session().save(tmp_path / "in_raw.fif")
    return tmp_path / "in_raw.fif"


@pytest.mark.parametrize("date", [DATE, None])
def test_fif_equals_the_function_in_any_blocks_and_keeps_everything(tmp_path, monkeypatch, date):
    session(date).save(tmp_path / "in_raw.fif", fmt="double")
    monkeypatch.setattr(tracks, "BLOCK", 34 * 37)
    assert repair(tmp_path / "in_raw.fif", "-o", tmp_path / "a_raw.fif") == 0
    raw, got = (mne.io.read_raw(tmp_path / name) for name in ("in_raw.fif", "a_raw.fif"))
    expected = gpubad.repair(raw)
    assert_allclose(got.get_data(), expected.get_data(), atol=1e-15)
    assert (got.info["meas_date"], got.first_samp) == (date, 200)
    assert (
        got.get_channel_types() == raw.get_channel_types()
        and got.get_montage() == raw.get_montage()
    )
    assert events(got) == [(400, "cue"), (800, "BAD_gpubad")]
    assert marks(got) == marks(expected) == MARKS
    record = json.loads((tmp_path / "a_raw.json").read_text())
    assert record["interpolated"] == ["E4"] and record["interpolated_locally"] == {
        "E13": [[28, 40]]
    }
    assert record["restored"] == [{"fault": "inverted", "channels": ["E8"], "seconds": [0, 40]}]
    assert (record["bad_segments"], record["not_kept"]) == ([[8, 10]], [])


@pytest.mark.parametrize("suffix", [".edf", ".bdf", ".vhdr"])
def test_other_formats_say_what_they_lose(source, capsys, suffix):
    out = source.with_name("clean" + suffix)
    assert repair(source, "--out", out) == 0
    said = capsys.readouterr().out
    assert "Not kept: The channel type is lost for VEOG, STI." in said
    assert ("Not kept: The positions are lost." in said) == (suffix != ".vhdr")
    got, expected = mne.io.read_raw(out), gpubad.repair(mne.io.read_raw(source))
    assert got.ch_names == expected.ch_names and marks(got) == MARKS
    assert_allclose(got.get_data()[:33], expected.get_data()[:33], atol=2e-8)
    assert [sample for sample, _ in events(got)] == [400, 800]
    assert got.info["meas_date"] == DATE + datetime.timedelta(seconds=2)
    if suffix == ".vhdr":
        places = ([own["loc"][:3] for own in raw.info["chs"][:32]] for raw in (got, expected))
        assert_allclose(*places, atol=1e-7)


def test_text_and_epochs(tmp_path):
    s = sim(faults={3: "flat"})
    np.savetxt(
        tmp_path / "a.csv", s.data.T * 1e6, delimiter=",", header=",".join(s.ch_names), comments=""
    )
    rows = [f"{name},{x},{y},{z}" for name, (x, y, z) in zip(s.ch_names, s.positions, strict=True)]
    (tmp_path / "cap.csv").write_text("\n".join(["name,x,y,z", *rows]))
    flags = ["--sfreq", 200, "--positions", tmp_path / "cap.csv"]
    assert repair(tmp_path / "a.csv", "-o", tmp_path / "a_raw.fif", *flags) == 0
    expected = gpubad.repair(s.to_raw())
    assert_allclose(
        mne.io.read_raw(tmp_path / "a_raw.fif").get_data(), expected.get_data(), atol=1e-10
    )
    mne.make_fixed_length_epochs(s.to_raw(), 3).save(tmp_path / "in-epo.fif")
    assert repair(tmp_path / "in-epo.fif", "-o", tmp_path / "b-epo.fif") == 0
    got = mne.read_epochs(tmp_path / "b-epo.fif").get_data()
    expected = gpubad.repair(mne.read_epochs(tmp_path / "in-epo.fif"))
    assert_allclose(got, expected.get_data(), atol=1e-10)
    assert mne.io.read_info(tmp_path / "b-epo.fif")["description"] == "~gpubad_interpolated E4"


def test_the_input_is_never_replaced(source, capsys):
    with quietly():
        session().export(source.with_name("a.vhdr"))
    source.with_name("link.fif").symlink_to(source)
    before = {file: file.read_bytes() for file in source.parent.iterdir()}
    for arguments in (
        [source, "-o", source],
        [source, "-o", source.with_name("link.fif")],
        [source, "-o", source.with_name("b.fif"), "--report", source],
        [source.with_name("a.vhdr"), "-o", source.with_name("a.vhdr")],
        [source, "-o", source.with_name("b.xyz")],
        [source, "-o", source.parent / "nowhere" / "b.fif"],
    ):
        assert repair(*arguments) == 1 and capsys.readouterr().err.count("\n") == 1
    assert {file: file.read_bytes() for file in source.parent.iterdir()} == before


def test_a_result_of_the_same_name_is_kept_and_another_recordings_is_refused(source):
    stored = source.with_name("clean.json")
    gpubad.detect(source).save(stored)
    assert repair(source, "-o", source.with_name("clean.fif"), "--result", stored) == 0
    assert gpubad.Result.load(stored).bads and source.with_name("clean.repair.json").exists()
    gpubad.detect(sim(32, 100).to_raw()).save(stored)
    assert repair(source, "-o", source.with_name("other.fif"), "--result", stored) == 1


def test_a_failure_halfway_leaves_the_old_file(source, monkeypatch):
    def full(repaired, path):
        path.write_text("half")
        raise OSError("disk full")

    source.with_name("a.fif").write_text("old")
    monkeypatch.setattr(formats, "write", full)
    assert repair(source, "-o", source.with_name("a.fif")) == 1
    assert sorted(file.name for file in source.parent.iterdir()) == ["a.fif", "in_raw.fif"]
    assert source.with_name("a.fif").read_text() == "old"


@pytest.mark.parametrize("formats", ["fif fif", "fif edf", "edf edf", "edf vhdr", "vhdr vhdr"])
def test_a_long_file_is_never_whole_in_memory(tmp_path, monkeypatch, formats):
    s = sim(16, 1000, 10, faults={3: "flat"})
    source, out = (tmp_path / f"{n}_raw.{suffix}" for n, suffix in enumerate(formats.split()))
    raw = mne.io.RawArray(np.tile(s.data, 20), s.to_raw().info)
    raw.rename_channels(dict(zip(s.ch_names, TEN_TWENTY, strict=False)))  # which EDF places
    with quietly():
        (raw.save if source.suffix == ".fif" else raw.export)(source)
    monkeypatch.setenv("GPUBAD_KERNELS", "0")  # or one may be loaded while memory is counted
    monkeypatch.setattr(cleaning, "REPAIR_MEMORY", "4MB")
    monkeypatch.setattr(tracks, "BLOCK", 1 << 16)
    assert repair(source, "-o", out) == 0
    tracemalloc.start()
    assert repair(source, "-o", out, "--local") == 0
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < s.data.nbytes * 20 / 3


def test_the_demo_ends_with_a_clean_file(tmp_path):
    assert main(["demo", "--out", str(tmp_path / "clean_raw.fif")]) == 0
    assert gpubad.detect(tmp_path / "clean_raw.fif").bads == []
