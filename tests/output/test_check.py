"""Whatever goes wrong in writing is found, and leaves no file."""

import datetime
import errno
import os
import threading

import mne
import numpy as np
import pytest
from support import TEN_TWENTY, quietly
from vendors import scalp

from gpubad._cli import main
from gpubad._engine.progress import Progress
from gpubad._input.fif_buffers import FifSource
from gpubad._output import formats, tracks
from gpubad._output.fif_samples import Computed, Feed
from gpubad._output.rounding import Survey


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sources")
    x = np.vstack([scalp() * 1e-6, np.arange(4200) // 500])
    raw = mne.io.RawArray(x, mne.create_info([*TEN_TWENTY, "Status"], 200, ["eeg"] * 19 + ["stim"]))
    raw.set_meas_date(datetime.datetime(2021, 3, 4, 5, 6, 7, tzinfo=datetime.UTC))
    raw.set_annotations(mne.Annotations([19.5], [1], "go")).save(folder / "a.fif", verbose="error")
    for suffix in ("edf", "vhdr"):
        assert main(["repair", str(folder / "a.fif"), "-o", str(folder / f"a.{suffix}")]) == 0
    return folder


def swap(old, new, suffix=None):
    def damage(path):
        file = path.with_suffix(suffix or path.suffix)
        assert old in file.read_bytes()
        file.write_bytes(file.read_bytes().replace(old, new))

    return damage


def flip(from_end, bit=1, suffix=None):
    def damage(path):
        file = path.with_suffix(suffix or path.suffix)
        content = bytearray(file.read_bytes())
        content[-from_end(content) if callable(from_end) else -from_end] ^= bit
        file.write_bytes(content)

    return damage


def shorten(count, suffix=None):
    def damage(path):
        file = path.with_suffix(suffix or path.suffix)
        file.write_bytes(file.read_bytes()[:-count])

    return damage


def before_notes(count):
    """So many bytes before the last record's time, where its last trigger and EEG samples lie."""
    return lambda content: len(content) - content.rindex(b"+20\x14\x14") + count


def as_float(value):
    return np.array(value, ">f4").tobytes()


def before_last_code(count):
    return lambda content: len(content) - content.rindex(as_float(8)) + count


DAMAGE = {
    "edf edf one step": (flip(before_notes(402)), "sample 4199 of O2"),
    "fif edf a code": (flip(before_notes(2)), "sample 4199 of Status"),
    "fif bdf a few steps": (flip(before_notes(603), 4), "sample 4199 of O2"),
    "edf edf a range": (swap(b"-32768  ", b"-32767  "), "range of Fp1"),
    "edf edf an event": (swap(b"+19.5\x151", b"+19.6\x151"), "'go' on sample 3900"),
    "fif edf a duration": (swap(b"\x151\x14go", b"\x152\x14go"), "for 2 s"),
    "fif edf the clock": (swap(b"05.06.07", b"05.06.08"), "begins at"),
    "edf edf a pause": (swap(b"+20\x14\x14", b"+25\x14\x14"), "pauses"),
    "edf bdf a name": (swap(b"Fp1 ", b"Fp9 "), "names"),
    "edf edf a unit": (swap(b"uV      ", b"mV      "), "units"),
    "edf edf the end": (shorten(10), "truncated"),
    "vhdr vhdr one bit": (flip(8, suffix=".eeg"), "sample 4199 of O2"),
    "fif vhdr a code": (flip(4, suffix=".eeg"), "sample 4199 of Status"),
    "fif vhdr the end": (shorten(80, ".eeg"), "4199 samples"),
    "fif vhdr an event": (swap(b",3901,", b",3900,", ".vmrk"), "on sample 3899"),
    "vhdr vhdr no event": (swap(b"Mk2=", b";k2=", ".vmrk"), "0 annotations"),
    "fif vhdr a unit": (swap("µV".encode(), b"mV"), "units"),
    "fif vhdr the rate": (swap(b"=5000.0", b"=5000.1"), "Hz"),
    "edf fif a code": (swap(as_float(7), as_float(6.9999995)), "of Status is"),
    "edf fif a few bits": (flip(before_last_code(1), 16), "sample 4199 of O2"),
    "fif fif an event": (swap(as_float(19.5), as_float(19.505)), "on sample 3901"),
}


@pytest.mark.parametrize("case", DAMAGE)
def test_damage_is_an_error_and_leaves_no_file(sources, tmp_path, monkeypatch, capsys, case):
    (source, target, *_), (damage, message) = case.split(), DAMAGE[case]
    read_back = formats._read_back

    def damaged(promise):
        damage(next(tmp_path.glob(f".*/b.{target}")))
        return read_back(promise)

    monkeypatch.setattr(formats, "_read_back", damaged)
    monkeypatch.setattr(tracks, "BLOCK", 20_011)
    assert main(["repair", str(sources / f"a.{source}"), "-o", str(tmp_path / f"b.{target}")]) == 1
    said = capsys.readouterr().err
    assert "did not read back right" in said and message in said and not list(tmp_path.iterdir())


def test_a_reader_whose_samples_depend_on_the_block_is_caught(sources, tmp_path, monkeypatch):
    read = FifSource.read

    def with_an_edge(self, rows, start, stop):
        return read(self, rows, start, stop) * np.r_[start == 0, np.ones(stop - start - 1)]

    monkeypatch.setattr(FifSource, "read", with_an_edge)
    monkeypatch.setattr(tracks, "BLOCK", 20_011)
    with quietly():
        assert main(["repair", str(sources / "a.fif"), "-o", str(tmp_path / "b.bdf")]) == 1


@pytest.mark.parametrize("kernels", ["0", "1"])
@pytest.mark.parametrize("kind", ["short", "int", "single", "double"])
def test_a_fif_file_is_read_back_as_mne_reads_it(tmp_path, monkeypatch, kind, kernels):
    monkeypatch.setenv("GPUBAD_KERNELS", kernels)
    info = mne.create_info(TEN_TWENTY, 200, "eeg")
    for number, channel in enumerate(info["chs"], start=1):
        channel["cal"], channel["range"] = number * 1e-7, 0.3
    raw = mne.io.RawArray(scalp() * 1e-6, info, first_samp=77)
    raw.save(tmp_path / "a_raw.fif", fmt=kind, split_size=2**20 + 120_000, buffer_size_sec=1.3)
    raw = mne.io.read_raw_fif(tmp_path / "a_raw.fif")
    assert len(raw.filenames) > 1
    for rows, start, stop in ((range(19), 0, 4200), (range(19), 259, 261), ([18, 2], 100, 4001)):
        got = FifSource.of(raw).read(np.array(rows), start, stop)[0]
        assert np.array_equal(got, raw.get_data()[rows, start:stop])
    wanted = 3 * raw.get_data()[:, 100:4001]
    error = np.abs(wanted - raw.get_data()[:, 100:4001])
    largest, beyond = FifSource.of(raw).errors(wanted, 100, 0.5)
    assert np.array_equal(largest, error.max(axis=1))
    assert np.array_equal(beyond, (error - 0.5 * np.abs(wanted)).max(axis=1))


@pytest.mark.parametrize("as_array", [False, True])
@pytest.mark.parametrize("kind", ["int", "single", "double"])
def test_mne_stores_what_it_is_fed_as_it_would_an_array(tmp_path, monkeypatch, kind, as_array):
    """With `as_array`, it stands for a release that does something else than divide a buffer."""
    x, info = scalp() * 1e-6, mne.create_info(TEN_TWENTY, 200, "eeg")
    for number, channel in enumerate(info["chs"], start=1):
        channel["cal"], channel["range"] = number * 1e-7, 0.3
    write = mne.io.base._write_raw_buffer
    if as_array:
        monkeypatch.setattr(
            mne.io.base, "_write_raw_buffer", lambda fid, x, *rest: write(fid, np.array(x), *rest)
        )
    monkeypatch.setattr(tracks, "BLOCK", 20_011)
    track = tracks.Track(np.arange(19), 200.0, 4200, lambda a, b: x[:, a:b].copy(), None, 19)
    survey, read = Survey(19), []
    fed = Computed(info.copy(), 77, Feed(track, kind, Progress(), survey))
    for number, raw in enumerate((fed, mne.io.RawArray(x, info, first_samp=77))):
        path = tmp_path / f"{number}_raw.fif"
        raw.save(path, fmt=kind, split_size=2**20 + 120_000, buffer_size_sec=1.3)
        read.append(mne.io.read_raw_fif(path).get_data())
    assert np.array_equal(*read)
    assert np.array_equal([survey.low, survey.high], [x.min(axis=1), x.max(axis=1)])


def test_the_copy_that_mne_asks_for_is_the_packed_buffer_itself():
    x = scalp()
    track = tracks.Track(np.arange(19), 200.0, 4200, lambda a, b: x[:, a:b].copy(), None, 19)
    fed = Computed(mne.create_info(19, 200), 0, Feed(track, "single", Progress(), None))
    divided = fed[np.arange(19), 0:100][0] / np.ones((19, 1))
    assert np.shares_memory(np.array(divided, dtype=">f4"), divided.array)


def test_a_disk_error_that_is_told_only_once_leaves_no_file(sources, tmp_path, monkeypatch, capsys):
    told, read_back = threading.Event(), formats._read_back

    def fsync(file):
        if not told.is_set():
            told.set()
            raise OSError(errno.EIO, "The disk has failed")

    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr(formats, "_read_back", lambda own: told.wait(30) and read_back(own))
    assert main(["repair", str(sources / "a.fif"), "-o", str(tmp_path / "b.edf")]) == 1
    assert "The disk has failed" in capsys.readouterr().err and not list(tmp_path.iterdir())


@pytest.mark.parametrize("total", [1, 10**7])
def test_short_glances_tell_as_well_where_float32_is_too_coarse(total):
    x = np.random.default_rng(0).normal(size=(3, 40_000)) + np.array([[0], [1.4e6], [1.8e6]])
    survey = Survey(3)
    for block in np.split(x, 20, axis=1):
        survey.merge(np.arange(3), Survey.of_block(block, total))
    # A step of 2**-23 of the offset, against a fifth of the median change of 0.954.
    assert survey.beyond_single()[1].tolist() == [False, False, True]


@pytest.mark.parametrize("edges", [[], [1], [40, 41, 77]])
def test_blocks_that_are_surveyed_apart_add_up(edges):
    steps = np.arange(100.0)
    x = np.array([6 * steps - 9, np.where(steps < 41, 4, 10), steps / 3, steps * np.nan])
    x[0, 0], x[2, 50] = np.nan, np.inf
    survey = Survey(5)
    for block in np.split(x, edges, axis=1):
        survey.merge(np.array([0, 1, 2, 4]), Survey.of_block(block))
    assert survey.low.tolist() == [-3, 4, 0, np.inf, np.inf]
    assert survey.high.tolist() == [585, 10, 33, -np.inf, -np.inf]
    assert survey.missing.tolist() == [1, 0, 1, 0, 100]
    assert survey.whole[:3].tolist() == [True, True, False] and survey.grain[:2].tolist() == [6, 6]
