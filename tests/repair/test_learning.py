"""`learn=True`, the errors that repairs expect, and the rank that they leave."""

import json
from dataclasses import replace

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import TEN_TWENTY, nearest_to, noise, quietly, real_raw, recording, run, sim

import gpubad
from benchmarks import recordings
from benchmarks.accuracy import brain
from gpubad._cli import main
from gpubad._input.sources import ArraySource
from gpubad._repair.decide.learning.lessons import Run


def error(got, truth):
    return np.std(got - truth) / np.std(truth)


def record_of(raw, folder, *flags):
    """The record, and the clean file."""
    raw.save(folder / "in_raw.fif", overwrite=True)
    assert (
        main(["repair", str(folder / "in_raw.fif"), "-o", str(folder / "out_raw.fif"), *flags]) == 0
    )
    clean = mne.io.read_raw(folder / "out_raw.fif", preload=True)
    return json.loads((folder / "out_raw.json").read_text()), clean


@pytest.fixture(scope="module")
def cap():
    return real_raw("S001R01.edf").pick(TEN_TWENTY).crop(0, 60, include_tmax=False).filter(1, 45)


def spoiled(raw, name, start=0):
    data = raw.get_data()
    data[raw.ch_names.index(name), start:] = 0
    return mne.io.RawArray(data, raw.info)


def test_learning_comes_close_to_least_squares_and_beats_splines(cap):
    ours, splines, best = [], [], []
    for name in ("F7", "P8", "Cz", "O1"):
        raw, row, truth = spoiled(cap, name, 6400), cap.ch_names.index(name), cap.get_data()
        result, others = gpubad.detect(raw), np.delete(truth, row, axis=0)
        fitted = np.linalg.lstsq(others[:, :6400].T, truth[row, :6400], rcond=None)[0] @ others
        repairs = (
            gpubad.repair(raw, result, learn=learn).get_data()[row] for learn in (True, False)
        )
        for errors, got in zip((ours, splines, best), (*repairs, fitted), strict=True):
            errors.append(error(got[6400:], truth[row, 6400:]))
    assert np.mean(ours) < 0.8 * np.mean(splines) and np.mean(ours) < 1.2 * np.mean(best)


@pytest.mark.parametrize(
    ("start", "flags", "method", "tested_on"),
    [
        (0, ["--no-learn"], "splines", "good channels"),
        (0, [], "kriging", "good channels"),
        (6400, ["--no-learn"], "splines", "its good time"),
        (6400, [], "regression", "its good time"),
    ],
)
def test_the_record_expects_the_error_that_the_file_has(
    cap, tmp_path, capsys, start, flags, method, tested_on
):
    record, clean = record_of(spoiled(cap, "T7", start), tmp_path, *flags)
    said = record["errors"]["T7"]
    assert (said["method"], said["tested_on"]) == (method, tested_on)
    found = error(*(own.get_data("T7")[0, start:] for own in (clean, cap)))
    assert found / 1.4 < said["error"] < 1.4 * found
    assert record["rank"] == mne.compute_rank(clean, tol=1e-6, tol_kind="relative")["eeg"]
    printed = capsys.readouterr().out
    assert f"T7 {said['error']:.2f}" in printed and f"Rank: {record['rank']}." in printed
    options = {flag[5:]: False for flag in flags}
    same = gpubad.repair(mne.io.read_raw(tmp_path / "in_raw.fif"), **options)
    assert_allclose(clean.get_data(), same.get_data(), atol=1e-10)


@pytest.mark.parametrize(
    ("faults", "rank"), [({}, 31), ({3: "hiss"}, 31), ({3: "hiss", 20: "loud"}, 30)]
)
def test_the_rank_counts_an_average_reference_once(tmp_path, faults, rank):
    record, clean = record_of(sim(faults=faults).to_raw().set_eeg_reference(), tmp_path)
    values = np.linalg.svd(clean.get_data(), compute_uv=False)
    assert record["rank"] == rank == np.sum(values > 1e-5 * values[0])
    assert record["rank_by_type"] == {"eeg": rank}


def test_a_fault_in_an_average_reference_is_not_learned_back(cap):
    data, row = cap.get_data(), cap.ch_names.index("C3")
    fault = 3e-4 * noise(3200)
    data[row, 6400:] += fault
    raw = mne.io.RawArray(data - data.mean(axis=0), cap.info)
    got = gpubad.repair(raw, ["C3"], learn=True).get_data()[row, 6400:]
    assert abs(got @ fault / (fault @ fault)) < 0.1  # least squares would give 0.95


def test_focal_activity_is_kept_as_well_as_by_splines(cap):
    """It comes only while the channel is off, so nothing can be learned of it."""
    positions, rng = np.array([own["loc"][:3] for own in cap.info["chs"]]), np.random.default_rng(0)
    kept = {False: [], True: []}
    for name in ("C3", "Pz", "F8", "T7"):
        row, raw = cap.ch_names.index(name), spoiled(cap, name, 6400)
        fields = [
            own for _ in range(8) if (own := brain.field(positions, row, rng)).argmax() == row
        ]
        when = slice(8000, 8000 + len(fields))
        active, result = raw.copy(), replace(gpubad.detect(raw), bad_segments=[(49.5, 50.5)])
        active._data[:, when] += 1e-5 * np.transpose(fields)
        for learn, own in kept.items():
            before, after = (gpubad.repair(x, result, learn=learn)._data for x in (raw, active))
            own.extend((after - before)[row, when] / 1e-5)
    assert np.mean(kept[True]) > 0.95 * np.mean(kept[False]) > 0.3


@pytest.mark.filterwarnings("ignore:.*no better than zeros")
def test_a_headset_keeps_as_much_as_splines_on_every_channel():
    """Beside its reference a channel is small, and least squares would pass on half as much."""
    recording(name := "other-systems/CGS03_Rest.set")
    raw = recordings.load(name, 60).drop_channels(["FC5", "F4", "P8"]).filter(1, 45)
    healthy, rng = gpubad.detect(raw), np.random.default_rng(0)
    positions = np.array([own["loc"][:3] for own in raw.info["chs"]])
    for row in map(raw.ch_names.index, ("T7", "F3", "O1")):
        when = {row: [(40.0, 60.0)]}
        result = replace(healthy, bads=[row], episodes=when, spans=when, bad_segments=[(49, 51)])
        field = np.mean([brain.field(positions, row, rng) for _ in range(6)], axis=0)
        active = raw.copy()
        active._data[:, 6400] += 1e-5 * field
        ours, splines = (
            np.subtract(
                *(gpubad.repair(x, result, local=False, learn=learn)._data for x in (active, raw))
            )
            for learn in (True, False)
        )
        assert ours[row, 6400] > 0.9 * splines[row, 6400] > 0


@pytest.mark.parametrize("start", [0, 6400])
def test_a_neighbour_that_pops_while_the_channel_is_off_is_avoided(cap, start):
    raw, row = spoiled(cap, "C3", start), cap.ch_names.index("C3")
    pop = 4e-3 * np.exp(-np.arange(160) / 20)
    raw._data[cap.ch_names.index("P3"), 8000:8160] += pop
    result = gpubad.detect(raw)
    ours, splines = (
        (gpubad.repair(raw, result, learn=learn).get_data() - cap.get_data())[row, 8000:8160] @ pop
        for learn in (True, False)
    )
    assert result.bads == [row] and abs(ours) < splines / 4


def test_without_positions_on_every_backend(on):
    s = sim(seconds=40)
    data = s.data.copy()
    data[5, 5600:] = 0
    options = {"sfreq": s.sfreq, "learn": True, "local": True}
    got = gpubad.repair(on(data), **options)
    assert on.be.holds(got)
    got = on.be.to_host(got)
    assert error(got[5, 5600:], s.data[5, 5600:]) < 0.3
    assert_array_equal(got[:, :5000], on.be.to_host(on(data))[:, :5000])
    assert_allclose(got, gpubad.repair(data, **options), atol=2e-8)


def test_gradients_reach_the_good_channels_alone(torch):
    s = sim(seconds=40)
    s.data[5, 5600:] = 0
    x = torch.tensor(s.data, requires_grad=True)
    gpubad.repair(x, run(s), local=False)[5].sum().backward()
    assert not x.grad[5].any() and x.grad.abs().sum() > 0


def test_intracranial_contacts_need_no_positions():
    raw = mne.io.read_raw(recording("other-systems/seeg.edf"), preload=True).filter(1, 45)
    name = raw.ch_names[12]
    with quietly():
        clean = gpubad.repair(spoiled(raw, name, 13000), learn=True, local=True)
    truth, others = raw.get_data(name)[0], np.delete(raw.get_data(), 12, axis=0)
    best = np.linalg.lstsq(others[:, :13000].T, truth[:13000], rcond=None)[0] @ others[:, 13000:]
    assert (
        error(clean.get_data(name)[0, 13000:], truth[13000:]) < 1.2 * error(best, truth[13000:]) < 1
    )


def test_a_patch_of_channels_that_were_good_is_kept():
    s = sim(64, seconds=40)
    data, rows = s.data.copy(), nearest_to(s, 20, 8)
    data[rows, 3600:] = 0
    result = run(s, data)
    assert len(gpubad.repair(data, result, learn=False)) < 64
    assert len(gpubad.repair(data, result, learn=True, action="drop_clustered")) < 64
    assert error(gpubad.repair(data, result, learn=True)[rows], s.data[rows]) < 0.4


@pytest.mark.parametrize("learn", [False, True])
def test_a_repair_that_is_no_better_than_zeros_is_not_made(tmp_path, learn):
    raw = mne.io.RawArray(1e-5 * noise(32, 4200), sim().to_raw().info)
    # `learn` asks `auto` for good time to test in, and noise has none.
    error = "untested" if learn else r"1\."
    with pytest.warns(gpubad.GpubadWarning, match=rf"no better than zeros.*E4 \({error}"):
        clean = gpubad.repair(raw, ["E4"], learn=learn)
    assert clean.info["bads"] == ["E4"] and np.array_equal(clean.get_data(), raw.get_data())
    record, clean = record_of(spoiled(raw, "E4"), tmp_path, *["--no-learn"] * (not learn))
    assert any("no better than zeros" in note for note in record["warnings"])
    assert record["left_bad"] == clean.info["bads"] == ["E4"] and not clean.get_data("E4").any()


def test_a_repair_that_cannot_be_tested_is_not_made():
    s = sim()
    with pytest.warns(gpubad.GpubadWarning, match="untested"):
        clean = gpubad.repair(s.data[:, :3], [4], positions=s.positions)
    assert_array_equal(clean, s.data[:, :3])


def test_a_room_field_is_carried_over_where_field_mapping_fails():
    rng, sites = np.random.default_rng(0), sim(40).positions
    info = mne.create_info(40, 200, "mag")
    info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    for channel, site in zip(info["chs"], sites, strict=True):
        frame = np.linalg.qr(rng.normal(size=(3, 3)))[0]
        channel["loc"][:], channel["coil_type"] = (
            np.r_[np.add(site, (0, 0, 0.04)), frame.ravel()],
            8002,
        )
    normals = np.array([channel["loc"][9:] for channel in info["chs"]])
    raw = mne.io.RawArray(3e-12 * normals @ noise(3, 800) + 1e-13 * noise(40, 800, seed=1), info)
    truth, raw.info["bads"] = raw.get_data()[7], ["7"]
    assert error(raw.copy().interpolate_bads(origin=(0, 0, 0.04)).get_data()[7], truth) > 1
    assert error(gpubad.repair(raw, []).get_data()[7], truth) < 0.5


def test_the_report_shows_the_error_and_before_and_after(tmp_path):
    raw = sim(faults={3: "hiss"}).to_raw().rename_channels({"E4": "<b>E4"})
    record, _ = record_of(raw, tmp_path, "--learn", "--report", str(tmp_path / "report.html"))
    page = (tmp_path / "report.html").read_text()
    assert f"<td>{record['errors']['<b>E4']['error']:.2f}</td>" in page and "<b>" not in page
    assert "&lt;b&gt;E4 before and after" in page and "Its rank is 31" in page


@pytest.mark.parametrize("learn", [False, True])
def test_a_result_serves_other_data_from_the_same_cap(learn):
    raw, truth = sim(faults={3: "hiss"}).to_raw(), sim().data[3, :4000]
    result, epochs = gpubad.detect(raw), mne.make_fixed_length_epochs(raw, 2, preload=True)
    assert error(gpubad.repair(epochs, result, learn=learn).get_data()[:, 3].ravel(), truth) < 0.4
    with pytest.raises(ValueError, match="another length"):
        gpubad.repair(epochs, result, learn=learn, local=True)


def test_a_long_run_is_measured_between_its_episodes_however_many_they_are():
    x, starts = noise(3, 100 * 3000), np.arange(0, 100 * 3000, 3000)
    spans = np.column_stack([starts, starts + 2400])
    x[0, np.arange(x.shape[1]) % 3000 < 2400] *= 30
    whole = np.array([[0, x.shape[1]]])
    overall = Run(ArraySource(x[None]), 100, [*"abc"], whole, {0: spans}, learn=True).overall
    assert overall.inside[0, 0] == pytest.approx(overall.inside[1, 1], rel=0.1)
