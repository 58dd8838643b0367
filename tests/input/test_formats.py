"""Formats that the tests write themselves, as their devices do."""

import json
import struct
from datetime import UTC, datetime

import mne
import numpy as np
import pytest
from support import TEN_TWENTY, faulty, quietly, sim

import gpubad
from gpubad._input.files import open_file


def text(rows, header=None, above=(), separator=","):
    lines = [*above, *([header] if header else []), *(separator.join(map(str, r)) for r in rows)]
    return "\n".join(lines) + "\n"


def test_egi_simple_binary(tmp_path):
    s = faulty()
    data = np.vstack([s.data, np.zeros_like(s.data[:1])]) * 1e6
    header = struct.pack(">i6hi5hih", 4, 2020, 1, 1, 0, 0, 0, 0, 200, 33, 1, 0, 0, data.shape[1], 0)
    (tmp_path / "a.raw").write_bytes(header + data.T.astype(">f4").tobytes())
    result = gpubad.detect(tmp_path / "a.raw")
    assert result.bads == [3, 9, 17, 26] and result.left_out == {32: "the recording reference"}


def test_egi_mff_with_its_flat_reference_and_face_electrodes(tmp_path):
    writer = pytest.importorskip("mffpy.writer")
    sites = mne.channels.make_standard_montage("GSN-HydroCel-129").get_positions()["ch_pos"]
    places = np.array(list(sites.values()))
    rng = np.random.default_rng(0)
    sources = rng.normal(size=(150, 3))
    sources *= 0.06 / np.linalg.norm(sources, axis=1, keepdims=True)
    gains = (np.linalg.norm(places[:, None] - sources, axis=-1) / 0.04) ** -2
    data = gains @ mne.filter.filter_data(np.cumsum(rng.normal(size=(150, 5000)), 1), 250, 1, None)
    data = 15 * data / data.std() + 0.3 * rng.normal(size=data.shape)
    # Blinks point up above the eyes, and down on the cheeks.
    eyes = np.array([[-0.035, 0.085, -0.03], [0.035, 0.085, -0.03]])
    away = places[:, None] - eyes
    field = (away[..., 2] / np.linalg.norm(away, axis=-1) ** 3).sum(axis=1)
    blinks = sum(np.exp(-(((np.arange(5000) - at) / 25) ** 2)) for at in range(300, 5000, 700))
    data += 250 * np.outer(field / np.abs(field).max(), blinks)
    data -= data[-1]
    data[50] = 0
    file = writer.Writer(str(tmp_path / "a.mff"))
    file.addxml("fileInfo", recordTime=datetime(2020, 1, 1, tzinfo=UTC))
    file.add_coordinates_and_sensor_layout("HydroCel GSN 128 1.0")
    samples = writer.BinWriter(sampling_rate=250, data_type="EEG")
    samples.add_block(data.astype(np.float32))
    file.addbin(samples)
    file.write()
    result = gpubad.detect(tmp_path / "a.mff")
    assert result.bads == [50] and result.left_out[128] == "the recording reference"
    assert result.status == "ok" and np.isfinite(result.positions[:128]).all()


def xdf(*streams):
    def chunk(tag, content):
        return struct.pack("<BIH", 4, len(content) + 2, tag) + content

    out = b"XDF:" + chunk(1, b"<?xml version='1.0'?><info><version>1.0</version></info>")
    for number, (name, kind, labels, data) in enumerate(streams, start=1):
        own = struct.pack("<I", number)
        channels = "".join(
            f"<channel><label>{label}</label><unit>microvolts</unit></channel>" for label in labels
        )
        info = (
            f"<info><name>{name}</name><type>{kind}</type><channel_count>{len(data)}"
            "</channel_count><nominal_srate>200</nominal_srate><channel_format>float32"
            f"</channel_format><desc><channels>{channels}</channels></desc></info>"
        )
        rows = [
            struct.pack("<Bd", 8, i / 200) + r.astype("<f4").tobytes() for i, r in enumerate(data.T)
        ]
        out += chunk(2, own + info.encode())
        out += chunk(3, own + struct.pack("<BI", 4, len(rows)) + b"".join(rows))
        out += chunk(6, own + b"<info><sample_count>0</sample_count></info>")
    return out


def test_xdf_takes_the_eeg_stream_or_asks_which(tmp_path):
    pytest.importorskip("pyxdf")
    s, path = faulty(), tmp_path / "a.xdf"
    eeg = ("amp", "EEG", s.ch_names, s.data * 1e6)
    path.write_bytes(xdf(("eyes", "Gaze", "xy", s.data[:2]), eeg))
    result = gpubad.detect(path)
    assert result.bads == [3, 9, 17, 26] and result.parameters["si_per_unit"] == 1e-6
    path.write_bytes(xdf(("other", *eeg[1:3], sim().data), eeg))
    with pytest.raises(ValueError, match=r"other.*amp.*stream="):
        gpubad.detect(path)
    assert gpubad.detect(path, reader_options={"stream": "amp"}).bads == result.bads


@pytest.mark.parametrize("described", [True, False])
def test_easy_tables(tmp_path, described):
    data = np.round(sim(8).data * 1e9).astype(int)
    rows = [[*r, 12 + i % 5, -9800, 3, 0, 1600000000000 + 5 * i] for i, r in enumerate(data.T)]
    (tmp_path / "a.easy").write_text(text(rows, separator="\t"))
    if described:
        lines = [f"\tChannel {i + 1}: {site}" for i, site in enumerate(TEN_TWENTY[:8])]
        (tmp_path / "a.info").write_text(
            "\n".join(["EEG sampling rate: 200 Samples/second", *lines])
        )
    got = open_file(tmp_path / "a.easy")
    assert np.array_equal(got.samples[:8], data) and (got.sfreq, got.units) == (200, "nV")
    assert got.ch_names[0] == ("Fp1" if described else "Ch1")
    assert list(gpubad.detect(tmp_path / "a.easy").left_out) == [8, 9, 10, 11]


@pytest.mark.parametrize("name", ["a.dat", "a.asc", "a.raw", "a"])
def test_a_table_is_read_under_any_suffix(tmp_path, name):
    data = np.round(sim(8).data[:, :300] * 1e6, 2)
    (tmp_path / name).write_text(text(data.T, ",".join(TEN_TWENTY[:8])))
    assert np.array_equal(open_file(tmp_path / name).samples, data)


@pytest.mark.parametrize(("group", "point"), [",.", ".,", "'.", " ,"])
def test_thousands_separators_that_leave_no_doubt(tmp_path, group, point):
    data = np.round(sim(8).data[:, :300] * 1e8, 2)
    marks = str.maketrans(",.", group + point)
    rows = [[f"{value:,.2f}".translate(marks) for value in row] for row in data.T]
    (tmp_path / "a.csv").write_text(text(rows, ";".join(TEN_TWENTY[:8]), separator=";"))
    assert np.array_equal(open_file(tmp_path / "a.csv").samples, data)


@pytest.mark.parametrize("column", [0, 7, 31])
def test_an_empty_column_is_a_bad_channel(tmp_path, column):
    rows = np.round(sim().data.T * 1e6, 2).astype(object)
    rows[:, column] = ""
    (tmp_path / "a.csv").write_text(text(rows, ",".join(sim().ch_names)))
    assert gpubad.detect(tmp_path / "a.csv", 200).by_criterion["nan"] == [column]


def test_a_header_line_states_the_reference(tmp_path):
    data = np.round((sim(19).data - sim(19).data[14]) * 1e6, 2)
    above = ["# Sample_Frequency_(Hz) =,200", "# Reference location:,Pz"]
    (tmp_path / "a.csv").write_text(text(data.T, ",".join(TEN_TWENTY), above))
    result = gpubad.detect(tmp_path / "a.csv")
    assert result.sfreq == 200 and result.left_out == {14: "the recording reference"}
    assert 14 in gpubad.detect(tmp_path / "a.csv", reference=[]).bads


def test_a_fif_recorded_with_active_shielding_is_read(tmp_path):
    raw = faulty().to_raw()
    with raw.info._unlock():
        raw.info["maxshield"] = True
    raw.save(tmp_path / "a_raw.fif")
    assert gpubad.detect(tmp_path / "a_raw.fif").bads == [3, 9, 17, 26]
    with pytest.raises(ValueError, match="refuses it") as refusal:
        gpubad.detect(tmp_path / "a_raw.fif", reader_options={"allow_maxshield": False})
    assert "damaged" not in str(refusal.value).replace(str(tmp_path), "")


@pytest.fixture
def dataset(tmp_path):
    mne_bids = pytest.importorskip("mne_bids")
    raw = sim(faults={9: "loud"}).to_raw()
    raw.info["bads"] = ["E2"]
    folder = tmp_path / "sub-01" / "eeg"
    folder.mkdir(parents=True)
    with quietly():
        mne_bids.make_dataset_description(path=tmp_path, name="test")
    raw.save(folder / "sub-01_task-a_eeg.fif")
    rows = [(name, "EEG", "good") for name in raw.ch_names]
    (folder / "sub-01_task-a_channels.tsv").write_text(text(rows, "name\ttype\tstatus", (), "\t"))
    return folder / "sub-01_task-a_eeg.fif"


def test_channels_tsv_decides_and_its_good_is_not_overwritten_from_the_file(dataset):
    assert gpubad.detect(dataset).bad_names == ["E10"]
    from_memory = gpubad.detect(mne.io.read_raw(dataset))
    assert from_memory.bad_names == ["E2", "E10"]
    table = gpubad.write_bids_status(from_memory, dataset).read_text()
    assert "E2\tEEG\tgood" in table and "E10\tEEG\tbad" in table


def test_sidecars_that_place_nothing_and_state_the_reference(dataset):
    rows = [(f"E{i + 1}", "n/a", "n/a", "n/a") for i in range(32)]
    dataset.with_name("sub-01_electrodes.tsv").write_text(text(rows, "name\tx\ty\tz", (), "\t"))
    dataset.with_suffix(".json").write_text(json.dumps({"EEGReference": "placed on E5"}))
    result = gpubad.detect(dataset)
    assert result.bad_names == ["E10"] and result.left_out == {4: "the recording reference"}


def test_bad_segments_join_the_events_of_a_dated_and_cropped_recording():
    s, date = sim(), datetime(2020, 1, 1, tzinfo=UTC)
    s.data[:, 2500:2510] = 1.0
    raw = s.to_raw().set_meas_date(date).set_annotations(mne.Annotations(8, 1, "go")).crop(4)
    segments = gpubad.find_bad_segments(raw, "range", threshold=0.5, trial_seconds=2)
    raw.set_annotations(raw.annotations + segments.to_annotations())
    assert list(raw.annotations.description) == ["go", "BAD_segment"]
    assert np.diff(raw.annotations.onset) == pytest.approx(4)
    assert raw.annotations.onset[1] - raw.first_time == pytest.approx(8)


def test_a_spreadsheet_error_in_the_first_cell_is_no_comment(tmp_path):
    rows = [[i / 100 if i else "#DIV/0!", i % 7, i % 5] for i in range(50)]
    (tmp_path / "a.csv").write_text(text(rows, "time,C3,C4"))
    got = open_file(tmp_path / "a.csv")
    assert got.ch_names == ["C3", "C4"] and got.samples.shape == (2, 50) and got.sfreq == 100
