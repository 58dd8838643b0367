"""Random rates, lengths, record sizes, codes, units and texts survive every format."""

import datetime
import json
import tempfile
from pathlib import Path

import edfio
import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import TEN_TWENTY, noise, quietly
from vendors import events, read, read_edf, write_edf

import gpubad
from gpubad._input.assemble import load_recording
from gpubad._input.description import Description
from gpubad._output import tracks
from gpubad._repair.cleaning import decide, write
from gpubad._repair.decide.case import Cleaning
from gpubad._repair.destination import destination

SUFFIXES = (".fif", ".edf", ".bdf", ".vhdr")
VOLTS = {"uV": 1e-6, "µV": 1e-6, "mV": 1e-3, "nV": 1e-9, "V": 1.0}
TEXTS = st.text("ab Z9,;:=/\\\"'%#[]µé+-", min_size=1, max_size=30) | st.sampled_from(
    ["BAD_blink", "Stimulus/S  1", "7", "a" * 300]
)
AWKWARD = st.sampled_from(["", "日本語", "two\nlines", "a\x14b", "x@@Fz", "{COLON}", "a\\1b", "\t"])
SPLINES = Cleaning(local=False, restore=False, learn=False)
DATES = st.datetimes(datetime.datetime(1985, 1, 1), datetime.datetime(2037, 1, 1))


def cleaned(source, suffix, block):
    """With Fz interpolated, in blocks of any size."""
    out, opened = source.with_name(f"clean{suffix}"), load_recording(source, Description())
    result = gpubad.Result(
        opened.ch_names, opened.ch_types, opened.sfreq, opened.source.shape[2],
        np.zeros(len(opened.ch_names)), opened.positions, [4], left_out=opened.left_out,
        by_criterion={"dead": [4]}, bad_segments=(opened.annotated / opened.sfreq).tolist(),
    )  # fmt: skip
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tracks, "BLOCK", block)
        record = write(*decide([(opened, result)], SPLINES), destination(out, opened))
    assert record == json.loads(out.with_suffix(".json").read_text())
    return out, " ".join(record["not_kept"])


def assert_same_events(source, out, said):
    before, after = (
        [own for own in events(read(path)) if "BAD_ACQ_SKIP" not in own[1]]
        for path in (source, out)
    )
    assert [own[0] for own in after] == [own[0] for own in before]
    if out.suffix == ".vhdr" and "reworded" not in said:
        kind = {True: "Bad Interval/", False: "Comment/"}
        before = [(at, ("" if "/" in t else kind[t.startswith("BAD")]) + t) for at, t in before]
    assert sorted(before) == after or "reworded" in said


def start_of(path):
    raw = read(path)
    fraction = read_edf(path).starttime.microsecond if path.suffix in (".edf", ".bdf") else 0
    return raw.info["meas_date"].timestamp() + raw.first_time + fraction / 1e6


@pytest.mark.parametrize("suffix", SUFFIXES)
@settings(max_examples=15)
@given(st.data())
def test_from_fif(suffix, data):
    sfreq = data.draw(
        st.sampled_from([100, 256, 512.5, 600.614990234375, 2048]) | st.floats(90, 5000, width=32)
    )
    total, first = (
        data.draw(st.integers(40, 3000)),
        data.draw(st.sampled_from([0, 1, 12345, 10**7])),
    )
    rest = data.draw(st.sampled_from([0, 0xFF00]))
    codes = np.repeat(data.draw(st.lists(st.integers(0, 65535), min_size=20, max_size=20)), 150)
    eeg = 2e-5 * noise(total, seed=1) + 4e-6 * noise(8, total)
    samples = np.vstack([eeg, noise(total) + 37, rest + codes[:total]])
    info = mne.create_info(
        [*TEN_TWENTY[:8], "Temp", "Status"], sfreq, ["eeg"] * 8 + ["temperature", "stim"]
    )
    raw = mne.io.RawArray(samples, info, first_samp=first)
    raw.set_meas_date(data.draw(DATES).replace(tzinfo=datetime.UTC))
    places = st.integers(0, 2 * total - 3).map(lambda half: half / 2) | st.floats(0, total - 2)
    notes = data.draw(st.lists(st.tuples(places, st.floats(0, 1), TEXTS | AWKWARD), max_size=8))
    notes = [(at / sfreq, length, text) for at, length, text in notes if "{" not in text and text]
    with tempfile.TemporaryDirectory() as folder, quietly():
        raw.set_annotations(mne.Annotations(*zip(*notes, strict=True)) if notes else None)
        raw.save(source := Path(folder) / "a_raw.fif")
        out, said = cleaned(source, suffix, data.draw(st.integers(1000, 40_000)))
        before, after = read(source), read(out)
        assert after.ch_names == before.ch_names
        assert after.n_times == total or f"{after.n_times - total} samples are added" in said
        assert abs(after.info["sfreq"] / before.info["sfreq"] - 1) * total <= 0.01
        wanted, got = gpubad.repair(before, ["Fz"]).get_data(), after.get_data(stop=total)
        assert_array_equal(got[9], wanted[9])
        steps = np.ptp(wanted, axis=1, keepdims=True) / {".edf": 65000, ".bdf": 1.6e7}.get(
            suffix, np.inf
        )
        assert np.all(np.abs(got - wanted) <= steps / 2 + 2e-7 * np.abs(wanted))
        assert_same_events(source, out, said)
        assert abs(start_of(out) - start_of(source)) < 1e-5


@pytest.mark.parametrize("suffix", SUFFIXES)
@settings(max_examples=15)
@given(st.data())
def test_from_edf_and_bdf(suffix, data):
    kind, seconds = (
        data.draw(st.sampled_from([".edf", ".bdf"])),
        data.draw(st.sampled_from([0.1, 0.25, 1, 2, 5])),
    )
    records, count = data.draw(st.integers(2, 9)), data.draw(st.integers(20, 500))
    unit, slow = (
        data.draw(st.sampled_from(["uV", "mV", "nV"])),
        data.draw(st.sampled_from([1, 2, 4])),
    )
    count, size = 4 * count, 2e-5 / VOLTS[unit]
    rate, total = count / seconds, records * count
    codes = np.repeat(data.draw(st.lists(st.integers(0, 32767), min_size=9, max_size=9)), count)
    exact = dict.fromkeys(["physical_range", "digital_range"], (-32768, 32767))
    signals = [
        (name, unit, rate, size * noise(total, seed=n)) for n, name in enumerate(TEN_TWENTY[:8])
    ]
    other = data.draw(st.sampled_from(["%", "degC", "bpm", "mV", ""]))
    signals += [("Pulse", other, slow / seconds, 60 + noise(records * slow))]
    signals += [("Status", "", rate, codes[:total], exact)]
    notes = data.draw(st.lists(st.tuples(st.floats(0, 0.99), TEXTS), max_size=8))
    notes = [(round(at * records * seconds, 4), None, text) for at, text in notes]
    start = data.draw(DATES)
    with tempfile.TemporaryDirectory() as folder, quietly():
        source = write_edf(
            Path(folder) / f"a{kind}", signals, notes or None, data_record_duration=seconds,
            starttime=start.time(), recording=edfio.Recording(startdate=start.date()),
        )  # fmt: skip
        out, said = cleaned(source, suffix, data.draw(st.integers(5000, 100_000)))
        before = read_edf(source).signals
        if suffix in (".edf", ".bdf"):
            after = read_edf(out).signals
            for row, (old, new) in enumerate(zip(before, after, strict=True)):
                for key in ("label", "physical_dimension", "sampling_frequency"):
                    assert getattr(new, key) == getattr(old, key)
                if row != 4 and (kind, suffix) != (".bdf", ".edf"):
                    assert_array_equal(new.digital, old.digital)
                if row != 4:
                    assert_allclose(new.data, old.data, atol=max(np.ptp(old.data), 1e-3) / 1e5)
        else:
            after = read(out)
            for row in (0, 7, 8):
                stride, scale = total // len(before[row].data), before[row].physical_dimension
                wanted = before[row].data * VOLTS.get(scale, 1)
                assert_allclose(after.get_data([row])[0, ::stride], wanted, rtol=2e-7)
            assert (after.get_channel_types()[8] == "misc") == (other != "mV") or other == ""
        assert_array_equal(read(out).get_data("Status")[0], codes[:total])
        assert_same_events(source, out, said)
        assert abs(start_of(out) - start.replace(tzinfo=datetime.UTC).timestamp()) < 1e-5
