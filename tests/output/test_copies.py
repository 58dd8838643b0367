"""In its own format, a clean file differs from its source in the repaired samples alone."""

import mne
import numpy as np
import pyedflib
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import TEN_TWENTY, noise, quietly
from vendors import (
    eeg_signals,
    events,
    pause,
    read,
    read_edf,
    repair,
    scalp,
    write_brainvision,
    write_edf,
)

import gpubad
from gpubad._output import tracks
from gpubad._output.edf import records

WIDE = {"physical_range": (-3276.8, 3276.7), "digital_range": (-32768, 32767)}


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr(tracks, "BLOCK", 20_011)


def spoiled():
    """Fz is dead, C3 dies at 15 s, and the whole head is flat from 5 to 7 s."""
    x = scalp()
    x[4], x[8, 3000:], x[:, 1000:1400] = 0, 0, 0
    return x


def rejected(raw):
    with quietly():
        epochs = mne.make_fixed_length_epochs(raw, 1, preload=True)
    return [number for number, why in enumerate(epochs.drop_log) if why]


@pytest.mark.parametrize("suffix", [".edf", ".bdf"])
@pytest.mark.parametrize("notes", [None, [(2.0025, 0.5, "cue, µ"), (30, None, "after the end")]])
def test_edf_and_bdf(tmp_path, suffix, notes):
    top = {".edf": 2**15, ".bdf": 2**23}[suffix]
    status = np.repeat(np.arange(21) * 3 - top, 200)  # with the highest bit set
    others = [
        ("ECG", "mV", 400, noise(8400), {"transducer_type": "clip", "prefiltering": "HP:1Hz"}),
        ("SpO2", "%", 1, 95 + noise(21)),
        ("Status", "Boolean", 200, status, dict.fromkeys(WIDE, (-top, top - 1))),
    ]
    source = write_edf(tmp_path / f"a{suffix}", eeg_signals(spoiled(), **WIDE) + others, notes)
    record = repair(source, out := tmp_path / f"b{suffix}", "--local")
    stays_plain = suffix == ".bdf" and notes is None
    assert record["interpolated"] == ["Fz"] and record["notes"] == []
    assert ["record alone" in own for own in record["not_kept"]] == [True] * stays_plain
    assert record["interpolated_locally"] == {"C3": [[15, 21]]}
    before, after = read_edf(source), read_edf(out)
    assert out.read_bytes()[:184] == source.read_bytes()[:184]
    for row, (old, new) in enumerate(zip(before.signals, after.signals, strict=True)):
        for field in ("label", "physical_dimension", "transducer_type", "prefiltering", *WIDE):
            assert getattr(new, field) == getattr(old, field)
        stop = {4: 0, 8: 3000}.get(row)
        assert_array_equal(new.digital[:stop], old.digital[:stop])
    x = np.array([own.data for own in before.signals[:19]])
    with quietly():
        wanted = gpubad.repair(x, sfreq=200, ch_names=TEN_TWENTY, local=True)
    assert_allclose([own.data for own in after.signals[:19]], wanted, atol=0.0501)
    if stays_plain:
        assert out.read_bytes()[:256] == source.read_bytes()[:256]
        assert record["bad_segments"] == [[5, 7]]
        return
    added = [(0, 21, "~gpubad_interpolated@@Fz"), (15, 6, "~gpubad_interpolated@@C3")]
    assert set(after.annotations) == {*before.annotations, (5, 2, "BAD_gpubad"), *added}
    assert rejected(read(out)) == [5, 6]
    with pyedflib.EdfReader(str(out)) as strict:
        assert "BAD_gpubad" in strict.readAnnotations()[2]


def test_a_header_of_free_text_stays_and_mne_still_finds_the_marks(tmp_path):
    source = write_edf(tmp_path / "a.edf", eeg_signals(spoiled(), **WIDE))
    content = source.read_bytes()
    source.write_bytes(content[:8] + b"free text".ljust(160) + content[168:])
    record = repair(source, out := tmp_path / "b.edf")
    assert out.read_bytes()[:184] == source.read_bytes()[:184] and rejected(read(out)) == [5, 6]
    assert "does not allow EDF+" in record["notes"][0]
    pyedflib.EdfReader(str(out)).close()


def test_a_file_that_was_never_closed(tmp_path):
    source = write_edf(tmp_path / "a.edf", eeg_signals(scalp()))
    whole = source.read_bytes()
    source.write_bytes(whole[:236] + b"-1      " + whole[244:] + bytes(100))
    assert "unfinished record" in repair(source, tmp_path / "b.edf")["not_kept"][0]
    assert (tmp_path / "b.edf").read_bytes() == whole


def test_a_repair_that_does_not_fit_the_channels_range(tmp_path):
    x = scalp()
    x[4], x[8, 3000:], x[10, 3000:] = 0, 0, 0
    x[:, 3400:3600] *= 4
    signals = eeg_signals(x)
    reach = float(np.ceil(np.abs(x[10]).max()))
    signals[10] = (
        *signals[10][:4],
        {"physical_range": (-reach, reach), "digital_range": (-2048, 2047)},
    )
    source = write_edf(tmp_path / "a.edf", signals)
    record = repair(source, out := tmp_path / "b.edf", "--local")
    wanted = gpubad.repair(read(source), local=True).get_data() * 1e6
    before, after = read_edf(source).signals, read_edf(out).signals
    assert "range of Fz, C4 is changed" in record["notes"][0]
    assert_allclose([after[4].data, after[10].data], wanted[[4, 10]], atol=reach / 4000)
    # C3 has no bits to spare, and its untouched samples count for more than the patch's peaks.
    assert "C3 is clipped" in record["not_kept"][0]
    assert_allclose(after[8].data, np.clip(wanted[8], *before[8].physical_range), atol=0.01)
    for row in (8, 10):
        assert_array_equal(after[row].digital[:3000], before[row].digital[:3000])
        assert_allclose(after[row].data[:3000], before[row].data[:3000], atol=1e-12)


def test_a_fast_electrode_keeps_its_own_samples_beside_its_patch(tmp_path):
    x = scalp(400)
    slow = mne.filter.resample(x, down=2)
    x[8, 6000:] = 0
    signals = eeg_signals(x, 400, **WIDE)[:10] + eeg_signals(slow, **WIDE)[10:]
    repair(source := write_edf(tmp_path / "a.edf", signals), tmp_path / "b.edf", "--local")
    old, new = (read_edf(path).signals[8].data for path in (source, tmp_path / "b.edf"))
    assert_array_equal(new[:6000], old[:6000])
    assert np.corrcoef(new[6000:], scalp(400)[8, 6000:])[0, 1] > 0.7


def test_pauses_stay_where_no_annotation_follows_them(tmp_path):
    source = write_edf(tmp_path / "a.edf", eeg_signals(scalp(200, 30)), [(1, None, "go")])
    repair(pause(source, 10, 15), tmp_path / "b.edf")
    assert (tmp_path / "b.edf").read_bytes() == source.read_bytes()


@pytest.mark.parametrize("suffix", [".edf", ".bdf", ".fif", ".vhdr"])
@pytest.mark.parametrize("later", [0, 0.35, 5000])
def test_events_after_a_pause_keep_their_samples_and_their_time(tmp_path, suffix, later):
    x = scalp(200, 30)
    x[:, 5000:5400] = 0
    notes = [(2, None, "before"), (20, None, "after")]
    source = write_edf(tmp_path / "a.edf", eeg_signals(x, **WIDE), [*notes, (0, None, "x" * 30)])
    source.write_bytes(
        source.read_bytes().replace(
            b"+20\x14after\x14" + bytes(6), (b"+%g\x14after\x14" % (20 + later)).ljust(16, b"\0")
        )
    )
    record = repair(pause(source, 10, 15, later), out := tmp_path / f"b{suffix}")
    if later == 5000 and suffix in (".edf", ".bdf"):  # too long to fill
        assert not read_edf(out).is_continuous and "MNE ignores them" in record["notes"][0]
        assert {(5020, None, "after"), (5025, 2, "BAD_gpubad")} <= set(read_edf(out).annotations)
        return
    raw, shift = read(out), -5 if later == 5000 else later
    found = {text.split("/")[-1]: sample for sample, text in events(raw)[::-1]}
    assert (found["before"], found["after"]) == (400, round((20 + shift) * 200))
    assert_allclose(raw.get_data()[:, found["after"] :][:, :200] * 1e6, x[:, 4000:4200], atol=0.06)
    assert_allclose(record["bad_segments"], [[25 + shift, 27 + shift]])
    assert found["BAD_gpubad"] == round((25 + shift) * 200)
    assert found["EDGE boundary" if later == 5000 else "BAD_ACQ_SKIP"] == 2000
    assert ("clock is off by up to 5005 s" in str(record["not_kept"])) == (later == 5000)
    with quietly():
        assert not len(mne.Epochs(raw, [[1990, 0, 1]], preload=True))


LAYOUTS = [("INT_16", "MULTIPLEXED"), ("INT_32", "VECTORIZED"), ("IEEE_FLOAT_32", "MULTIPLEXED")]
MARKERS = ["Stimulus,S  2,401,1,0", "Comment,a\\1b,801,30,9", "Comment,late,99999,1,0"]


@pytest.mark.parametrize(("kind", "order"), [*LAYOUTS, ("ASCII", "MULTIPLEXED")])
def test_brainvision(tmp_path, kind, order):
    source = write_brainvision(tmp_path / "a.vhdr", spoiled(), kind, order, MARKERS)
    record = repair(source, out := tmp_path / "b.vhdr", "--local")
    assert record["not_kept"] == record["notes"] == []

    def renamed(path):
        return path.read_bytes().replace(b"samples.dat", b"b.eeg").replace(b"marks.", b"b.")

    assert out.read_bytes() == renamed(source)
    mark = b"Mk5=Bad Interval,BAD_gpubad,1001,400,0\r\n"
    mark += b"Mk6=Comment,~gpubad_interpolated Fz,1,4200,5\r\n"
    mark += b"Mk7=Comment,~gpubad_interpolated C3,3001,1200,9\r\n"
    assert (tmp_path / "b.vmrk").read_bytes() == renamed(tmp_path / "marks.vmrk") + mark
    before, after = read(source), read(out)
    assert np.flatnonzero((after.get_data() != before.get_data()).any(axis=1)).tolist() == [4, 8]
    assert_array_equal(after.get_data("C3", stop=3000), before.get_data("C3", stop=3000))
    assert_allclose(after.get_data(), gpubad.repair(before, local=True).get_data(), atol=5.01e-8)
    assert rejected(after) == [5, 6]


def test_brainvision_without_a_dropped_channel_and_with_a_new_resolution(tmp_path):
    x, steps = scalp(), np.where(np.arange(19) == 8, 1e-6, 0.1)
    x[4] = x[8] = 0
    source = write_brainvision(tmp_path / "a.vhdr", x, markers=MARKERS, step=steps)
    source.write_bytes(source.read_bytes().replace(b"Fz", b"A9"))
    result = gpubad.detect(source, picks=slice(None))
    result.must_drop = [4]
    result.save(tmp_path / "result.json")
    record = repair(source, out := tmp_path / "b.vhdr", "--result", tmp_path / "result.json")
    assert (record["dropped"], record["interpolated"]) == (["A9"], ["C3"])
    with quietly():
        after, wanted = read(out), gpubad.repair(read(source), result)
    assert after.ch_names == wanted.ch_names and after.info["lowpass"] == 70
    assert_allclose(after.get_data(), wanted.get_data(), atol=2e-9)
    assert b"a\\1b,801,30,8\r" in (tmp_path / "b.vmrk").read_bytes()


@pytest.mark.parametrize("kind", ["short", "int", "single"])
def test_fif(tmp_path, kind):
    info = mne.create_info(TEN_TWENTY, 200, "eeg")
    for channel in info["chs"]:
        channel["cal"], channel["range"] = 3.3e-4, 3.05e-4
    mne.io.RawArray(spoiled() * 1e-6, info).save(source := tmp_path / "a_raw.fif", fmt=kind)
    repair(source, tmp_path / "b_raw.fif", "--local")
    before, after = read(source).get_data(), read(tmp_path / "b_raw.fif").get_data()
    assert np.flatnonzero((after != before).any(axis=1)).tolist() == [4, 8]
    assert_array_equal(after[8, :3000], before[8, :3000])
    assert_allclose(after, gpubad.repair(read(source), local=True).get_data(), atol=5.1e-8)


@pytest.mark.parametrize("jolt", [1, 40])
def test_the_range_of_a_long_repair_holds_all_of_it(tmp_path, monkeypatch, jolt):
    monkeypatch.setattr(tracks, "BLOCK", 19 * 200)
    x = scalp()
    x[4] = 0
    x[:, 1450:1550] *= jolt
    source = write_edf(tmp_path / "a.edf", eeg_signals(x))
    record = repair(source, out := tmp_path / "b.edf")
    wanted, got = gpubad.repair(read(source)).get_data("Fz")[0] * 1e6, read_edf(out).signals[4]
    assert record["interpolated"] == ["Fz"] and record["not_kept"] == []
    assert_allclose(got.data, wanted, atol=np.ptp(wanted) / 2**14)


@pytest.mark.parametrize(("jolt", "writes"), [(1, 1), (5, 2)])
def test_a_misfit_that_shows_only_while_the_file_is_written(tmp_path, monkeypatch, jolt, writes):
    x, written, write = scalp(), [], records.write_records
    monkeypatch.setattr(records, "write_records", lambda *own: written.append(write(*own)))
    reach = float(np.ceil(1.2 * np.abs(x[[4, 8]]).max()))
    x[:, 3400:3600] *= jolt
    x[4], x[8, 3000:] = 0, 0
    signals = eeg_signals(x, physical_range=(-30 * reach, 30 * reach))
    for row in (4, 8):
        signals[row] = (*signals[row][:4], {"physical_range": (-reach, reach)})
    source = write_edf(tmp_path / "a.edf", signals)
    record = repair(source, out := tmp_path / "b.edf")
    wanted, got = gpubad.repair(read(source)).get_data() * 1e6, read_edf(out).signals
    assert len(written) == writes
    assert_allclose(got[4].data, wanted[4], atol=np.abs(wanted[4]).max() / 2**13)
    assert_allclose(got[8].data, wanted[8].clip(-reach, reach), atol=reach / 2**14)
    assert any("Fz is changed" in own for own in record["notes"]) == (jolt > 1)
    assert any("C3 is clipped" in own for own in record["not_kept"]) == (jolt > 1)
