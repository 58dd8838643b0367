"""A part of a file is that part of the whole, for every reader, and each rate is its own."""

from datetime import UTC, datetime

import mne
import numpy as np
import pytest
import vendors
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import TEN_TWENTY, noise, quietly, recording
from vendors import eeg_signals, read, scalp, write_edf

import gpubad
from gpubad._input.assemble import load_recording
from gpubad._input.description import Description

COUNTS = np.rint(300 * noise(6, 1200)).astype(int)


def exported(path):
    raw = mne.io.RawArray(COUNTS * 1e-7, mne.create_info(TEN_TWENTY[:6], 200, "eeg"))
    with quietly():
        (raw.save if ".fif" in path.name else raw.export)(path)
    return path


def night(path, seconds=30):
    """EEG at 160 Hz beside faster and slower signals, in long records."""
    time = np.arange(seconds * 320) / 320
    others = [
        ("ECG", "uV", 320, 500 * np.sin(3.4 * time) ** 40),
        ("Thorax", "mV", 25, np.sin(time[: seconds * 25] * 320 / 25)),
        ("SpO2", "%", 1, 95 + 2 * np.sin(np.arange(seconds) / 9)),
        ("Marker", "", 10, np.arange(seconds * 10) % 7 // 6 * 12, {"physical_range": (0, 65535)}),
    ]
    signals = eeg_signals(scalp(160, seconds), 160) + others
    return write_edf(path, signals, [(1.5, None, "lights off")], data_record_duration=10)


def mff(path):
    writer = pytest.importorskip("mffpy.writer")
    file = writer.Writer(str(path))
    file.addxml("fileInfo", recordTime=datetime(2020, 1, 1, tzinfo=UTC))
    file.add_coordinates_and_sensor_layout("HydroCel GSN 32 1.0")
    samples = writer.BinWriter(sampling_rate=250, data_type="EEG")
    for seed, gap in enumerate((None, None, 400_000)):
        samples.add_block(noise(33, 300, seed=seed).astype(np.float32), offset_us=gap)
    file.addbin(samples)
    file.write()
    return path


MAKERS = {
    "a_raw.fif": exported,
    "a_raw.fif.gz": exported,
    "a.set": exported,
    "a.edf": exported,
    "a.bdf": lambda path: write_edf(path, eeg_signals(COUNTS)),
    "a.vhdr": lambda path: vendors.write_brainvision(path, COUNTS),
    "wide.vhdr": lambda path: vendors.write_brainvision(path, COUNTS, "INT_32", step=0.003),
    "float.vhdr": lambda path: vendors.write_brainvision(path, COUNTS, "IEEE_FLOAT_32", step=0.7),
    "vectorized.vhdr": lambda path: vendors.write_brainvision(path, COUNTS, order="VECTORIZED"),
    "text.vhdr": lambda path: vendors.write_brainvision(path, COUNTS, "ASCII"),
    "a.gdf": lambda path: vendors.write_gdf(path, COUNTS, [200] * 6),
    "a.cnt": lambda path: vendors.write_neuroscan(path, COUNTS, 40),
    "a.nedf": lambda path: vendors.write_neuroelectrics(path, COUNTS[:, :1198]),
    "a.eeg": lambda path: vendors.write_nihon_kohden(path, COUNTS, [13, 27, 20]),
    "a.ns3": lambda path: vendors.write_blackrock(path, COUNTS, [0, 700]),
    "a.mff": mff,
    "kit157.sqd": lambda path: recording(path.name),
    "mixed.edf": night,
    "mixed.bdf": night,
    "mixed_paused.edf": lambda path: vendors.pause(night(path), 1, 2),
    "mixed.gdf": lambda path: vendors.write_gdf(
        path, [*COUNTS[:5], COUNTS[5, :300]], [200] * 5 + [50]
    ),
}


@pytest.mark.parametrize("name", MAKERS)
def test_a_part_is_that_part_of_the_whole(tmp_path, name):
    pytest.importorskip("defusedxml.ElementTree")  # which MNE 1.8 forgets to import
    path = MAKERS[name](tmp_path / name)
    try:
        theirs = read(path)
    except ValueError as error:
        if "Unsupported file type" not in str(error):
            raise
        pytest.skip(f"This release of MNE does not open {name}")
    with quietly():
        sources = [
            load_recording(data, Description()).source for data in (path, mne.io.read_raw(path))
        ]
    wholes = [own.read(np.arange(own.shape[1]), 0, own.shape[2])[0] for own in sources]
    if not name.startswith("mixed"):
        assert_array_equal(wholes, [theirs.get_data()] * 2)
    edges = st.sampled_from([0, 5, 40, 260, 600, 700, 800, 1195, 1600]) | st.integers(0, 10_000)

    @settings(max_examples=25)
    @given(st.tuples(edges, edges), st.sets(st.integers(0, 400), min_size=1, max_size=30))
    def check(ends, chosen):
        for source, whole in zip(sources, wholes, strict=True):
            start, last = sorted(end % whole.shape[1] for end in ends)
            stop, rows = max(last, start + 1), np.unique(np.array([*chosen]) % len(whole))
            assert_array_equal(source.read(rows, start, stop)[0], whole[rows, start:stop])

    check()


def test_electrodes_are_read_and_judged_at_their_own_rate(tmp_path):
    path = night(tmp_path / "a.edf")
    stored, opened = vendors.read_edf(path).signals, load_recording(path, Description())
    x = opened.source.read(np.arange(23), 0, 4800)[0]
    assert (opened.sfreq, opened.source.shape[2]) == (160, 4800)
    assert_allclose(x[:19] * 1e6, [own.data for own in stored[:19]], atol=1e-9)
    time = np.arange(4800) / 160
    assert_allclose(x[19, :-32] * 1e6, 500 * np.sin(3.4 * time[:-32]) ** 40, atol=0.1)
    assert_allclose(x[20, 320:-320] * 1e3, np.sin(time[320:-320]), atol=1e-4)
    assert_allclose(x[21, ::160], stored[21].data, atol=1e-9)
    assert_array_equal(x[22], np.repeat(stored[22].data, 16))
    for options in ({}, {"max_memory": "2MB"}):
        result = gpubad.detect(path, **options)
        assert (result.sfreq, result.bads, list(result.left_out)) == (160, [], [19, 20, 21, 22])
    assert gpubad.detect(path, 320).n_samples == 9600
    with pytest.raises(ValueError, match="contradicts the recording's 1, 10, 25, 160, 320 Hz"):
        gpubad.detect(path, 500)


def test_a_result_serves_the_raw_that_mne_reads_at_the_highest_rate(tmp_path):
    x = scalp(160, 30)
    x[4], x[:, 1600:1920] = 0, 0
    path = write_edf(tmp_path / "a.edf", [*eeg_signals(x, 160), ("ECG", "uV", 320, noise(9600))])
    result, raw = gpubad.detect(path), read(path)
    notes = gpubad.mark_bads(raw, result).annotations
    assert (result.bad_names, list(notes.onset), list(notes.duration)) == (["Fz"], [10], [2])
    assert gpubad.repair(raw, result, local=True).get_data("Fz").std() > 1e-6
    result.save_report(tmp_path / "a.html", raw)
    # A Raw that is cropped before it is loaded is a part of the file, too.
    part = gpubad.repair(mne.io.read_raw(path).crop(3, 8), ["Fz"]).get_data()
    assert_allclose(part[0, ::2] * 1e6, x[0, 480:1281], atol=0.01)


def test_electrodes_of_two_rates_meet_at_the_slower(tmp_path):
    x = scalp(400, 21)
    slow = mne.filter.resample(x, down=2)
    x[3] = slow[12] = 0
    signals = [*eeg_signals(x, 400)[:10], *eeg_signals(slow)[10:], ("Oz", "uV", 1, noise(21))]
    result = gpubad.detect(write_edf(tmp_path / "a.edf", signals))
    assert (result.sfreq, result.bads) == (200, [3, 12]) and "1 Hz" in result.left_out[19]
    assert "differ in rate" in result.notes[0]


def test_a_dataset_gives_the_windows_of_a_file_with_several_rates(tmp_path, torch):
    from gpubad.torch import BadChannelDataset

    path = night(tmp_path / "a.edf")
    windows = torch.hstack([data for data, _ in BadChannelDataset([path], window_seconds=3)])
    assert torch.equal(windows, BadChannelDataset([path])[0][0])
    assert_allclose(windows[0] * 1e6, vendors.read_edf(path).signals[0].data, atol=1e-4)
