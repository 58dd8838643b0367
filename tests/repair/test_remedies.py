"""The plain call, and the remedy that each fault gets."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from support import TEN_TWENTY, nearest_to, noise, quietly, real_raw, recording, run, sim
from vendors import marks

import gpubad


def repaired(data, bads=None, **options):
    clean, record = gpubad.repair(data, bads, return_record=True, **options)
    return clean, record.to_dict()


def in_band(x, sfreq, low, high):
    spectrum, hz = np.fft.rfft(x * np.hanning(len(x))), np.fft.rfftfreq(len(x), 1 / sfreq)
    return np.linalg.norm(spectrum[(hz >= low) & (hz <= high)])


def hum(seconds, sfreq, mains, size=1e-4):
    """From a grid that wanders by 0.1 Hz, through a contact that swells."""
    t = np.arange(round(seconds * sfreq)) / sfreq
    phase = 2 * np.pi * np.cumsum(mains + 0.1 * np.sin(t / 4)) / sfreq
    wave = np.sin(phase) + 0.2 * np.sin(2 * phase + 1) + 0.4 * np.sin(3 * phase)
    return size * (1 + 0.3 * np.sin(t / 3)) * wave


def test_the_plain_call_has_all_three_options_with_autos_result_alone():
    s = sim(32, 100, 60, faults={3: "hiss"})
    s.data[7] *= -1
    s.data[20, 1030:1270] = 0
    raw = s.to_raw()
    everything = gpubad.repair(raw, local=True, restore=True, learn=True).get_data()
    for bads in (None, gpubad.detect(raw)):
        assert_array_equal(gpubad.repair(raw, bads).get_data(), everything)
    prep = gpubad.detect(raw, method="prep")
    for bads, names in ((["E4"], ["E4"]), (gpubad.plan_repair(raw, ["E4"]), ["E4"]), (prep, None)):
        marked = raw.copy()
        marked.info["bads"] = names or prep.bad_names
        expected = marked.interpolate_bads(origin=(0, 0, 0)).get_data()
        assert_allclose(gpubad.repair(raw, bads, origin=(0, 0, 0)).get_data(), expected, atol=1e-10)


@pytest.mark.parametrize("seconds", [0.3, 1, 3])
def test_short_data_gets_the_simpler_repair(seconds):
    s, total = sim(faults={3: "flat"}), round(200 * seconds)
    with quietly():
        clean = gpubad.repair(s.data[:, :total], sfreq=200, positions=s.positions)
    assert np.corrcoef(clean[3], sim().data[3, :total])[0, 1] > 0.8


@pytest.mark.parametrize(
    ("sfreq", "mains", "size"), [(500, 50, 1e-4), (250, 60, 3e-3), (512.5, 49.5, 2e-4)]
)
def test_hum_is_subtracted_with_its_harmonics(on, sfreq, mains, size):
    s = sim(32, sfreq, 24)
    truth, added = on.be.to_host(on(s.data)).astype(float), hum(24, sfreq, mains, size)
    s.data[9] += added
    clean, record = repaired(on(s.data), sfreq=sfreq, positions=s.positions)
    missed = on.be.to_host(clean)[9] - truth[9]
    assert in_band(missed, sfreq, 0, 30) < 0.01 * in_band(truth[9], sfreq, 1, 30)
    assert missed.std() < 0.01 * added.std() + 0.15 * truth[9].std()
    assert record["hum_removed"]["9"]["hz"] == pytest.approx(mains, abs=0.15)
    assert (record["interpolated"], record["rank"]) == ([], 32)


@pytest.mark.parametrize("span", [(2113, 4871), (7000, 8207)])
def test_hum_that_is_switched_on_and_off_leaves_the_rest_alone(span):
    s, inside = sim(32, 250, 60), slice(*span)
    truth = s.data.copy()
    s.data[9, inside] += hum(60, 250, 50)[inside]
    clean, record = repaired(s.data, run(s))
    changed = np.flatnonzero((clean != s.data).any(axis=0))
    assert span[0] - 25 < changed[0] and changed[-1] < span[1] + 25 and record["hum_removed"]
    assert (clean - truth)[9, inside].std() < 0.2 * truth[9].std()


def test_hum_is_found_among_many_episodes_of_another_fault():
    s = sim(32, 250, 300)
    truth, inside = s.data[9].copy(), slice(280 * 250, 292 * 250)
    for start in range(500, 270 * 250, 9 * 250):
        s.data[9, start : start + 1000] += 1e-4 * noise(1000, seed=start)
    s.data[9, inside] += hum(300, 250, 50)[inside]
    result = run(s)
    clean, record = repaired(s.data, result)
    assert len(result.episodes[9]) > 30 and 9 not in result.by_criterion["mains"]
    assert list(record["hum_removed"]) == ["9"]
    assert (clean[9] - truth)[inside].std() < 0.2 * truth.std()


def test_hum_in_epochs():
    s = sim(32, 250, 60)
    truth = mne.make_fixed_length_epochs(s.to_raw(), 0.8, preload=True)[::2]
    s.data[9] += hum(60, 250, 60)
    epochs = mne.make_fixed_length_epochs(s.to_raw(), 0.8, preload=True)[::2]
    clean = gpubad.repair(epochs)
    assert (clean.get_data([9]) - truth.get_data([9])).std() < 0.2 * truth.get_data([9]).std()
    assert clean.info["description"] == "~gpubad_hum_removed E10"


def test_hum_does_not_hide_another_fault():
    s = sim(32, 250, 60)
    truth = s.data.copy()
    s.data[[9, 20]] += hum(60, 250, 50, 4e-4)
    s.data[9] += 4e-5 * noise(15000)
    s.data[20, 5000:5750] += 1e-4 * noise(750)
    result = run(s)
    clean, record = repaired(s.data, result)
    assert result.by_criterion["mains"] == [9, 20]
    assert (record["interpolated"], list(record["hum_removed"])) == (["9"], ["20"])
    assert (clean - truth)[20, 5000:5750].std() < 0.4 * truth[20].std()


def test_real_hum_on_a_headset():
    raw = mne.io.RawArray(
        1e-6
        * np.loadtxt(recording("other-systems/muse-hum.csv"), delimiter=",", skiprows=1).T[1:5],
        mne.create_info(["TP9", "AF7", "AF8", "TP10"], 256, "eeg"),
    )
    before, after = (own.get_data("TP9")[0] for own in (raw, gpubad.repair(raw)))
    assert in_band(after, 256, 49, 51) < 0.01 * in_band(before, 256, 49, 51)
    assert in_band(after - before, 256, 1, 40) < 0.01 * in_band(before, 256, 1, 40)


@pytest.mark.parametrize("decay_seconds", [np.inf, 5.3, 1.6])
@pytest.mark.parametrize("jumps", [{11.4: 50}, {6.05: -30, 15.7: 80}])
def test_a_jump_is_taken_out(jumps, decay_seconds):
    raw = mne.io.read_raw(recording("dense/neuromag-sample_raw.fif"), preload=True).pick("mag")
    truth, kicks = raw.get_data("MEG 1131")[0], np.zeros(raw.n_times)
    kicks[raw.time_as_index(list(jumps))] = list(jumps.values())
    stays = np.exp(-1 / decay_seconds / raw.info["sfreq"])
    raw["MEG 1131"] = truth + truth.std() * lfilter([1], [1, -stays], kicks)
    clean, record = repaired(raw)
    assert (clean.get_data("MEG 1131")[0] - truth).std() < 0.7 * truth.std()
    if decay_seconds == np.inf:  # one that dies away may be an episode to its end
        assert_allclose(record["jumps_removed"]["MEG 1131"], list(jumps), atol=0.01)


def test_a_pop_or_a_dropout_is_no_jump():
    s = sim(32, 200, 60, faults={3: "pops", 9: "dropouts"})
    s.data[:] += 0.02 * noise(32, 1) + 1e-4 * np.linspace(-1, 1, 12000) * noise(32, 1, seed=1)
    s.data[20, 4100:4500] = 0
    record = repaired(s.data, run(s))[1]
    assert record["jumps_removed"] == {} and {"9", "20"} <= record["interpolated_locally"].keys()


def bridged(count):
    s = sim(64, 100, 60)
    free = set(range(64))
    for _ in range(count):
        row = min(free)
        partner = next(own for own in nearest_to(s, row, 64)[1:] if own in free)
        s.data[partner] = s.data[row] + 3e-8 * noise(6000, seed=row)
        free -= {row, partner}
    return s


@pytest.mark.parametrize(("count", "status"), [(7, "ok"), (13, "warning")])
def test_bridges_are_reported_kept_and_counted_apart(count, status):
    s = bridged(count)
    result = run(s)
    assert len(result.bads) == len(result.by_criterion["bridged"]) >= count - 1
    assert result.status == status and result.clustering["n_bad_channels"] == 0
    assert f"{len(result.bads)} only bridged" in str(result)
    plan = gpubad.plan_repair(result)
    assert (plan.drop, plan.interpolate, plan.leave, plan.status) == ([], [], [], status)
    clean, record = repaired(s.to_raw())
    assert_array_equal(clean.get_data(), s.data)
    assert clean.info["bads"] == [] and len(record["bridged"]) == len(result.bads)
    tiered = run(s, method="tiered")
    assert set(tiered.by_criterion["bridged"]) <= set(gpubad.plan_repair(tiered).drop) != set()


def test_a_bridged_channel_is_searched_for_episodes():
    s = bridged(1)
    (row,) = run(s).bads
    result = run(s)
    s.data[row, 3000:3200] = 0
    assert repaired(s.data, result)[1]["interpolated_locally"] == {str(row): [[30, 32]]}


def test_a_real_cap_full_of_bridges_keeps_its_channels():
    raw = real_raw("S006R03.edf")
    result = gpubad.detect(raw)
    assert len(result.by_criterion["bridged"]) > 12 and result.status == "warning"
    assert gpubad.repair(raw, result).ch_names == raw.ch_names


def test_a_lead_that_is_bad_for_most_of_a_night_keeps_its_good_hours():
    raw = real_raw("S001R03.edf").pick(TEN_TWENTY).crop(0, 120, include_tmax=False)
    truth, row = raw.get_data(), raw.ch_names.index("C3")
    raw["C3", 5600:] = truth[row, 5600:] + 3e-4 * noise(13600)
    raw["O1", 1600:2720] = 0
    clean = gpubad.repair(raw)
    assert_array_equal(clean.get_data("C3", stop=5000), truth[[row], :5000])
    assert (clean.get_data() - truth)[row, 5600:].std() < 0.4 * truth[row].std()
    assert ("interpolated", "O1", 1600, 2720) in marks(clean)


def test_a_headsets_channel_that_nothing_can_replace_stays_marked():
    x = 1e-6 * np.loadtxt(recording("other-systems/muse.csv"), delimiter=",", skiprows=1).T[1:5]
    x[1] += 9e-5 * noise(x.shape[1])
    raw = mne.io.RawArray(x, mne.create_info(["TP9", "AF7", "AF8", "TP10"], 256, "eeg"))
    with pytest.warns(gpubad.GpubadWarning, match="marked bad.*AF7"):
        clean = gpubad.repair(raw)
    assert clean.info["bads"] == ["AF7"] and np.array_equal(clean.get_data("AF7"), x[[1]])
    assert ("unrepaired", "AF7", 0, x.shape[1]) in marks(clean)


@pytest.mark.parametrize("options", [{}, {"local": False}, {"local": False, "learn": False}])
def test_no_repair_draws_on_a_neighbours_episode(on, options):
    s = sim(32, 100, 60)
    truth, beside = s.data[9].copy(), nearest_to(s, 9, 2)[1]
    s.data[9] = 0
    s.data[beside, 3000:3400] += 1e-3 * noise(400)
    before = on.be.to_host(on(s.data))
    clean = on.be.to_host(gpubad.repair(on(s.data), run(s), **options))
    assert (clean[9] - truth)[3000:3400].std() < 0.5 * truth.std()
    assert np.array_equal(clean[beside], before[beside]) == bool(options)


def test_marks_reject_no_epoch_and_renumber_no_event():
    s = sim(32, 100, 60, faults={3: "hiss"})
    s.data[20, 1000:1300] = 0
    raw = s.to_raw().set_annotations(mne.Annotations([10.5, 30], 0, ["square", "rt"]))
    clean = gpubad.repair(raw)
    assert marks(clean) == [("interpolated", "E21", 1000, 1300), ("interpolated", "E4", 0, 6000)]
    events, numbers = mne.events_from_annotations(clean)
    assert mne.events_from_annotations(raw)[1].items() <= numbers.items()
    assert len(mne.Epochs(clean, events, numbers["square"], preload=True)) == 1
    left = gpubad.repair(raw, local=False)
    assert ("unrepaired", "E21", 1000, 1300) in marks(left) and left.info["bads"] == []
