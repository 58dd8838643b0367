"""Doubt means no change, and neither does a second repair."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import TEN_TWENTY, noise, quietly, real_raw, recording, run, sim
from vendors import eeg_signals, marks, read, repair, scalp, write_edf

import gpubad
from gpubad._simulate.faults import plant

EIGHT = ["Fp1", "Fp2", "C3", "C4", "T7", "T8", "O1", "O2"]


def weak_connector():
    raw = real_raw("S001R03.edf").pick(TEN_TWENTY).crop(0, 40)
    return raw.apply_function(lambda x: 0.02 * x, picks=range(12))


def test_an_unreliable_verdict_is_acted_on_only_where_it_is_exact():
    raw = weak_connector()
    raw["F3"], raw["Fz", 3200:3700] = 0, np.nan
    result = gpubad.detect(raw)
    assert result.unreliable and {"O1", "O2"} <= set(result.bad_names)
    with pytest.warns(gpubad.GpubadWarning) as said:
        clean = gpubad.repair(raw, result)
    assert any("accept_unreliable" in str(own.message) for own in said)
    changed = (clean.get_data() != raw.get_data()).any(axis=1)
    assert np.array(clean.ch_names)[changed].tolist() == ["F3", "Fz"] and clean.info["bads"] == []
    assert ("suspect", "O1", 0, raw.n_times) in marks(clean)
    plan = gpubad.plan_repair(result)
    assert [raw.ch_names[row] for row in plan.drop + plan.interpolate] == ["F3", "Fz"]
    with quietly():
        accepted = gpubad.repair(raw, result, accept_unreliable=True)
    assert "O1" not in accepted.ch_names


def test_a_method_that_flags_everything_leaves_the_eeg(tmp_path):
    x = scalp()
    x[:15] = 20 * noise(15, 4200)
    source = write_edf(tmp_path / "a.edf", eeg_signals(x))
    record = repair(source, tmp_path / "b.fif", "--method", "basic")
    assert record["unreliable"] and len(record["suspect"]) >= 15
    assert read(tmp_path / "b.fif").ch_names == TEN_TWENTY and not record["interpolated"]
    accepted = repair(source, tmp_path / "c.fif", "--method", "basic", "--accept-unreliable")
    assert not accepted["suspect"] and accepted["left_bad"] + accepted["interpolated"]


def test_a_doubt_about_one_type_does_not_stop_the_repair_of_another():
    s = sim(34, faults={3: "hiss"})
    result = run(s, ch_types=["eeg"] * 32 + ["ecog"] * 2)
    with pytest.warns(gpubad.GpubadWarning, match="ecog: "):
        _, record = gpubad.repair(s.data, result, return_record=True)
    assert record.to_dict()["interpolated"] == ["3"]


def discharges(t):
    spikes = np.exp(-(((t * 3 % 1 - 0.15) / 0.04) ** 2))
    return {
        "spike and wave": 3e-4 * (spikes - 0.5 * np.sin(2 * np.pi * 3 * t)),
        "theta": 3e-4 * np.sin(2 * np.pi * (7 * t - 0.1 * t**2)),
        "fast": 2e-4 * np.sin(2 * np.pi * (35 * t - 0.6 * t**2)),
        "spikes": 6e-4 * np.exp(-(((t % 2.3 - 1) / 0.02) ** 2)),
    }


@pytest.mark.parametrize("names", [EIGHT, TEN_TWENTY])
@pytest.mark.parametrize("kind", discharges(np.zeros(1)))
def test_a_discharge_that_no_neighbour_sees_is_annotated_and_kept(kind, names):
    raw = real_raw("S001R03.edf").pick(names).crop(0, 60)
    raw["T7", 2400:4320] = (
        raw.get_data("T7")[0, 2400:4320] + discharges(np.arange(1920) / 160)[kind]
    )
    with quietly():
        clean = gpubad.repair(raw)
    assert_array_equal(clean.get_data("T7"), raw.get_data("T7"))
    assert clean.info["bads"] == []
    if (kind, names) == ("spikes", EIGHT):  # which `auto` itself takes for the brain's
        assert "T7" in gpubad.detect(raw).notes[-1]
    else:
        assert ("suspect", "T7") in [own[:2] for own in marks(clean)]


@pytest.mark.parametrize("kind", ["flat", "hiss", "pops", "loud", "weak", "disconnected", "drift"])
def test_a_certain_fault_is_patched_on_a_sparse_cap(kind):
    raw = real_raw("S001R03.edf").pick(TEN_TWENTY).crop(0, 60)
    truth, row = raw.get_data("C3")[0], raw.ch_names.index("C3")
    plant(raw._data[:, 3200:6400], 160, kind, [row], 0.9, np.random.default_rng(0))
    errors = [np.std(own.get_data("C3")[0] - truth) for own in (gpubad.repair(raw), raw)]
    assert errors[0] < 0.5 * errors[1]


@pytest.mark.parametrize(("start_hz", "slope"), [(70, -3), (62, -1), (53, -0.7), (110, -6)])
def test_fast_activity_on_a_depth_electrode_is_no_hum(start_hz, slope):
    raw = mne.io.read_raw(recording("other-systems/seeg.edf"), preload=True)
    raw.pick([name for name in raw.ch_names if "'" in name])
    t = raw.times - 8
    seizure = 8e-5 * np.sin(2 * np.pi * (start_hz * t + slope / 2 * t**2)) * ((t > 0) & (t < 8))
    before = raw.get_data("O'5")[0]
    raw["O'5"] = before + seizure
    with quietly():
        clean = gpubad.repair(raw)
    assert (clean.get_data("O'5")[0] - before) @ seizure > 0.99 * seizure @ seizure


def test_a_swap_without_a_clear_margin_is_not_undone():
    raw = real_raw("more-subjects/S006R04.edf")
    result, pair = gpubad.detect(raw), [raw.ch_names.index(name) for name in ("CP6", "P8")]
    assert result.scores["swapped"][pair].min() > 2 and not set(pair) & set(result.bads)
    # They fit each other's places, and the network does not suspect them. Suppose that it did.
    result.bads = sorted([*result.bads, *pair])
    result.by_criterion["swapped"], result.groups["swapped"] = pair, [pair]
    result.badness[pair] = 1.1
    result.reasons |= {row: ["swapped"] for row in pair}
    with pytest.warns(gpubad.GpubadWarning, match="closer look.*CP6, P8"):
        clean = gpubad.repair(raw, result)
    assert_array_equal(clean.get_data(["CP6", "P8"]), raw.get_data(["CP6", "P8"]))


def many_faults():
    faults = {3: "hiss", 9: "mains", 14: "pops", 20: "dropouts", 27: "inverted", 40: "drift"}
    return sim(64, 200, 42, faults=faults).to_raw()


@pytest.mark.parametrize("name", ["S004R04.edf", "S021R03.edf", None])
@pytest.mark.parametrize("suffix", [".fif", ".edf", ".vhdr"])
@pytest.mark.parametrize("with_record", [False, True])
def test_a_second_repair_of_a_file_changes_nothing(tmp_path, name, suffix, with_record):
    source, flags = tmp_path / "a_raw.fif", []
    (real_raw(name) if name else many_faults()).save(source)
    if name is None:
        many_faults().get_montage().save(tmp_path / "cap-dig.fif")
        flags = ["--positions", tmp_path / "cap-dig.fif"]
    once = repair(source, tmp_path / f"once{suffix}", *flags)
    if not with_record:
        (tmp_path / "once.json").unlink()
    twice = repair(tmp_path / f"once{suffix}", tmp_path / f"twice{suffix}", *flags)
    first, second = (read(tmp_path / f"{own}{suffix}") for own in ("once", "twice"))
    assert once["interpolated"] and twice["rank"] == once["rank"]
    assert_array_equal(second.get_data(), first.get_data())
    assert marks(second) == marks(first) and len(second.annotations) == len(first.annotations)


def test_a_plain_bdf_is_known_by_its_record(tmp_path):
    x = scalp()
    x[4] = 0
    once = repair(write_edf(tmp_path / "a.bdf", eeg_signals(x)), tmp_path / "once.bdf")
    twice = repair(tmp_path / "once.bdf", tmp_path / "twice.bdf")
    assert once["rank"] == twice["rank"] == 18 and "repaired before" in twice["notes"][0]
    assert (tmp_path / "twice.bdf").read_bytes() == (tmp_path / "once.bdf").read_bytes()


@pytest.mark.parametrize("epoched", [False, True])
def test_a_second_repair_still_sees_a_new_fault(epoched):
    data = (
        mne.make_fixed_length_epochs(many_faults(), 2, preload=True) if epoched else many_faults()
    )
    once, record = gpubad.repair(data, return_record=True)
    twice, again = gpubad.repair(once, return_record=True)
    assert np.array_equal(twice.get_data(), once.get_data()) and again.rank == record.rank
    once._data[..., 50, :] += 1e-4 * noise(once._data.shape[-1])
    _, third = gpubad.repair(once, return_record=True)
    assert third.to_dict()["interpolated"] == ["E51"] and third.rank == record.rank - 1


def test_a_mark_that_a_repair_left_is_no_request_to_replace_the_channel():
    raw = real_raw("S001R03.edf").pick(EIGHT).crop(0, 60)
    raw["T7"] = raw.get_data("T7") + 4e-4 * np.sin(2 * np.pi * 5 * raw.times)
    raw["C3"] = 0
    with quietly():
        once = gpubad.repair(raw)
        twice = gpubad.repair(once)
    assert once.info["bads"] == twice.info["bads"] == ["T7"]
    assert_array_equal(twice.get_data("T7"), raw.get_data("T7"))


@pytest.mark.parametrize("method", ["auto", "prep"])
def test_an_edf_keeps_its_rank_without_its_bad_marks(tmp_path, method):
    raw = real_raw("S001R03.edf").pick(EIGHT if method == "auto" else TEN_TWENTY).crop(0, 59.995)
    raw["T7"] = raw.get_data("T7") + 4e-4 * np.sin(2 * np.pi * 5 * raw.times)
    raw["C3"] = 0
    raw.save(tmp_path / "a_raw.fif")
    once = repair(tmp_path / "a_raw.fif", tmp_path / "once.edf", "--method", method)
    twice = repair(tmp_path / "once.edf", tmp_path / "twice.edf", "--method", method)
    assert (twice["rank"], twice["left_bad"]) == (once["rank"], once["left_bad"])
    assert (tmp_path / "twice.edf").read_bytes() == (tmp_path / "once.edf").read_bytes()


@pytest.mark.parametrize("kind", ["loud", "disconnected", "drift"])
@pytest.mark.parametrize("start", [0, 6400])
def test_a_certain_fault_is_replaced_whole_on_a_sparse_cap(kind, start):
    raw = real_raw("S001R03.edf").pick(TEN_TWENTY).crop(0, 60)
    plant(raw._data[:, start:], 160, kind, [TEN_TWENTY.index("C3")], 0.9, np.random.default_rng(0))
    _, record = gpubad.repair(raw, local=False, return_record=True)
    assert record.to_dict()["interpolated"] == ["C3"]
