"""The runs of one sitting, and what must still hold after a repair."""

import json

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import TEN_TWENTY, nearest_to, noise, quietly, real_raw, recording, run, sim

import gpubad
from gpubad._cli import main


@pytest.fixture(scope="module")
def sitting():
    runs = (real_raw(f"S001R0{run}.edf").pick(TEN_TWENTY).crop(0, 40) for run in (1, 3))
    return [run.filter(1, 45) for run in runs]


def flat(raw, *names):
    return raw.copy().apply_function(lambda x: 0 * x, picks=list(names))


def error(got, truth, name):
    return np.std(got.get_data(name) - truth.get_data(name)) / truth.get_data(name).std()


def halves():
    """The second has lost a patch of the cap."""
    s = sim(64, 100, 40)
    names = [s.ch_names[row] for row in nearest_to(s, 20, 8)]
    first, second = s.to_raw().crop(0, 19.99), s.to_raw().crop(20)
    return first, flat(second, *names), second, names


def test_a_run_teaches_another(sitting):
    first, second = sitting
    runs = [first, flat(second, "P8")]
    taught = gpubad.repair_runs(runs, learn=True)
    alone = gpubad.repair(runs[1], learn=True)
    assert error(taught[1], second, "P8") < 0.9 * error(alone, second, "P8")
    others = [name for name in first.ch_names if name != "P8"]
    assert_array_equal(taught[0].get_data(others), first.get_data(others))
    assert not runs[1].get_data("P8").any()
    plain = gpubad.repair_runs(runs, learn=False)[1]
    assert_array_equal(plain.get_data(), gpubad.repair(runs[1], learn=False).get_data())


def test_what_one_run_loses_all_lose_unless_it_can_be_learned():
    first, second, truth, names = halves()
    with pytest.warns(gpubad.GpubadWarning, match="another run lacks or loses"):
        joined = mne.concatenate_raws(gpubad.repair_runs([first, second], learn=False))
    assert joined.ch_names == gpubad.repair(second).ch_names != first.ch_names
    learned = gpubad.repair_runs([first, second], learn=True)
    assert learned[1].ch_names == first.ch_names and error(learned[1], truth, names) < 0.4
    arrays = [run.get_data() for run in (first, second)]
    with pytest.warns(gpubad.GpubadWarning, match="another run"):
        results = [gpubad.detect(run) for run in (first, second)]
        repaired = gpubad.repair_runs(arrays, results, learn=False)
    assert_allclose(np.hstack(repaired), joined.get_data())


def test_runs_are_matched_by_site_and_can_be_joined(sitting):
    first = sitting[0].copy().set_channel_types({"Fp1": "eog"})
    second = flat(sitting[1], "P8").set_channel_types({"Fp1": "eog"}).drop_channels(["Pz"])
    second.info["bads"] = ["Fp1"]
    second.reorder_channels(second.ch_names[::-1]).rename_channels({"P8": "EEG T6-REF"})
    with pytest.warns(gpubad.GpubadWarning, match="Pz"):
        runs = gpubad.repair_runs([first, second], learn=True)
    assert_array_equal(runs[1].get_data("C3"), second.get_data("C3"))
    assert error(runs[1], sitting[1], "P8") < 0.6
    joined = mne.concatenate_raws(runs)
    assert joined.ch_names == [name for name in TEN_TWENTY if name != "Pz"]
    assert joined.info["bads"] == ["Fp1"]


def test_runs_that_do_not_belong_together_are_refused(sitting):
    assert gpubad.repair_runs([]) == []
    with pytest.raises(ValueError, match="one cap"):
        gpubad.repair_runs([sitting[0], sim().to_raw()])
    with pytest.raises(ValueError, match="one for each run"):
        gpubad.repair_runs(sitting, bads=[["C3"]])
    with pytest.raises(TypeError, match="list of recordings"):
        gpubad.repair_runs(sitting[0])
    with pytest.raises(TypeError, match="lern"):
        gpubad.repair_runs(sitting, lern=True)


def test_a_batch_repairs_runs_together_and_redoes_them_together(
    tmp_path, capsys, batch_in_this_process
):
    def batch(*flags):
        code = main(["batch", str(tmp_path), "-o", str(out), "--repair", "--together", *flags])
        files = sorted((out / "clean").glob("[ab]*.fif"))
        return code, int(capsys.readouterr().err.split()[2]), [*map(mne.io.read_raw, files)]

    first, second, truth, names = halves()
    out = tmp_path / "out"
    first.set_meas_date(1.6e9).save(tmp_path / "a_raw.fif")
    second.set_meas_date(1.6e9).save(tmp_path / "b_raw.fif")
    sim(16, 100, 6).to_raw().save(tmp_path / "other_cap_raw.fif")
    _, _, (a, b) = batch("--no-learn")
    assert a.ch_names == b.ch_names != first.ch_names
    assert len(mne.io.read_raw(next((out / "clean").glob("other*.fif"))).ch_names) == 16
    _, _, (a, b) = batch("--learn")
    assert a.ch_names == b.ch_names == first.ch_names and error(b, truth, names) < 0.4
    record = json.loads(next((out / "clean").glob("b*.json")).read_text())
    assert record["together"] == ["a_raw.fif"]
    assert {own["tested_on"] for own in record["errors"].values()} == {"other runs"}
    assert "before and after" in next(out.glob("b*.html")).read_text()
    assert batch("--learn")[:2] == (0, 3)
    (tmp_path / "a_raw.fif").write_text("damaged")
    code, current, (b,) = batch("--learn")
    assert (code, current) == (1, 1) and b.ch_names != first.ch_names


@pytest.mark.parametrize("learn", [False, True])
def test_a_good_channel_is_left_without_nan(on, learn):
    s = sim(faults={3: "flat"}, seconds=30)
    s.data[:, 2600:3000] = 0
    s.data[8, 2000:3000] = np.nan
    s.data[:, 5000:5200] = np.nan
    with pytest.warns(gpubad.GpubadWarning) as said:
        clean = gpubad.repair(on(s.data), sfreq=200, positions=s.positions, local=True, learn=learn)
    assert any("NaN of 8" in str(own.message) for own in said)
    missing = np.isnan(on.be.to_host(clean))
    assert missing[:, 5000:5200].all() and missing.sum() == 32 * 200


def test_nan_in_a_bad_segment_does_not_spread_to_a_repaired_channel_of_a_file(tmp_path):
    s = sim(faults={3: "flat"})
    s.data[4, 1050:1100] = np.nan
    s.to_raw().set_annotations(mne.Annotations([5], [1], "BAD_jolt")).save(tmp_path / "a_raw.fif")
    for flags, left in ((["--no-local"], [4]), ([], [])):
        out = tmp_path / "b_raw.fif"
        assert main(["repair", str(tmp_path / "a_raw.fif"), "-o", str(out), *flags]) == 0
        assert (
            np.flatnonzero(np.isnan(mne.io.read_raw(out).get_data()).any(axis=1)).tolist() == left
        )


def test_a_baseline_is_still_zero(tmp_path):
    s = sim(seconds=40)
    data = s.data.reshape(32, 40, 200).swapaxes(0, 1).copy()
    data[[7, 23], 5] += np.cumsum(6e-5 * noise(2, 200), axis=1)
    epochs = mne.EpochsArray(data, s.to_raw().info, tmin=-0.2, baseline=(None, 0))
    epochs.save(tmp_path / "a-epo.fif", fmt="double")
    assert (
        main(["repair", str(tmp_path / "a-epo.fif"), "-o", str(tmp_path / "b-epo.fif"), "--local"])
        == 0
    )
    for clean in (gpubad.repair(epochs, local=True), mne.read_epochs(tmp_path / "b-epo.fif")):
        changed = np.abs(clean.get_data() - epochs.get_data()).max(axis=2) > 1e-9
        assert np.argwhere(changed).tolist() == [[7, 5], [23, 5]]
        assert np.abs(clean.get_data()[..., clean.times <= 0].mean(axis=2)).max() < 1e-11


def test_a_baseline_is_set_again_only_where_a_channel_was_changed():
    s = sim(seconds=40)
    data = s.data.reshape(32, 40, 200).swapaxes(0, 1).copy()
    data[[7, 23], [5, 17]] += np.cumsum(6e-5 * noise(2, 200), axis=1)
    epochs = mne.EpochsArray(data, s.to_raw().info, tmin=-0.2, baseline=(None, 0))
    epochs.apply_function(lambda x: x + 1e-6, picks=[5, 17])  # which no longer have theirs
    changed = (gpubad.repair(epochs).get_data() != epochs.get_data()).any(axis=2)
    assert np.argwhere(changed).tolist() == [[7, 5], [23, 17]]


def test_meg_with_fiducials_and_no_head_shape():
    raw = mne.io.read_raw(recording("kit157.sqd"), preload=True).pick(range(40))
    ears = {"nasion": [0, 0.1, 0], "lpa": [-0.08, 0, 0], "rpa": [0.08, 0, 0]}
    raw.set_montage(mne.channels.make_dig_montage(**ears, coord_frame="head"))
    raw.info["bads"] = ["MEG 017"]
    with quietly():
        expected = raw.copy().interpolate_bads(origin=(0, 0, 0.04)).get_data()
    assert_allclose(gpubad.repair(raw, []).get_data(), expected, atol=1e-18)


def test_runs_share_their_weights_and_their_rank():
    whole = sim(64, 100, 90).to_raw()
    runs = [whole.copy().crop(start, start + 29.99) for start in (0, 30, 60)]
    runs[0], runs[2] = flat(runs[0], "E4"), flat(runs[2], "E30")
    runs[1].reorder_channels(runs[1].ch_names[::-1])
    runs[1]["E5", 1000:1200] = 0
    clean, records = gpubad.repair_runs(runs, return_record=True)
    assert [own.rank for own in records] == [62] * 3
    assert {tuple(sorted(own.to_dict()["interpolated"])) for own in records} == {("E30", "E4")}
    joined = mne.concatenate_raws(clean)
    values = np.linalg.svd(joined.get_data(), compute_uv=False)
    assert np.sum(values > 1e-6 * values[0]) == 62
    assert error(joined, whole, ["E4", "E30"]) < 0.2


def test_a_swap_is_decided_for_the_visit():
    whole = sim(64, 100, 90)
    truth = whole.data.copy()
    whole.data[[30, 60], :6000] = truth[[60, 30], :6000]  # put right before the last run
    runs = np.split(whole.data, 3, axis=1)
    results = [run(whole, own) for own in runs]
    results[1] = run(whole, truth[:, 3000:6000])  # which has missed it
    assert results[0].groups["swapped"] == [[30, 60]] and not results[1].bads
    assert_array_equal(np.hstack(gpubad.repair_runs(runs, results)), truth)


def test_real_runs_agree_on_a_swap_at_the_threshold():
    runs = [real_raw(name) for name in ("S006R03.edf", "more-subjects/S006R04.edf")]
    with quietly():
        clean = gpubad.repair_runs(runs)
    for before, after in zip(runs, clean, strict=True):
        assert_array_equal(after.get_data(["CP6", "P8"]), before.get_data(["CP6", "P8"]))
