"""`repair(local=True)` and `repair(restore=True)`."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import nearest_to, noise, recording, run, sim

import gpubad
from gpubad._repair.apply import changes
from gpubad._repair.decide.patching import episodes


def in_episodes(result):
    times = np.arange(result.n_samples) / result.sfreq
    inside = np.zeros((len(result.ch_names), len(times)), bool)
    for row, spans in result.episodes.items():
        for start, stop in spans:
            inside[row] |= (times >= start) & (times < stop)
    return inside


def passing_faults(offset=0.0):
    """A long fault, a brief one of its neighbour meanwhile, and a brief one elsewhere."""
    s = sim(32, 100, 60)
    healthy = s.data + offset * noise(32, 1)
    s.data[:] = healthy
    s.data[4, 3640:] += 2e-4 * noise(2360)
    s.data[nearest_to(s, 4, 2)[1], 4520:4660] = 0
    s.data[20, 1030:1270] = 0
    return s, healthy


@pytest.mark.parametrize("offset", [0, 0.03])
def test_only_episodes_change_and_they_make_no_step(on, offset):
    s, healthy = passing_faults(offset)
    x = on(s.data)
    before, result = on.be.to_host(x).copy(), run(s, x)
    repaired = gpubad.repair(x, result, local=True)
    assert on.be.holds(repaired) and np.array_equal(on.be.to_host(x), before)
    repaired, inside = on.be.to_host(repaired), in_episodes(result)
    assert result.bads == [4] and np.array_equal(repaired[~inside], before[~inside])
    assert np.std((repaired - healthy)[inside]) < 0.4 * np.median(healthy.std(axis=1))
    joins = inside[:, 1:] != inside[:, :-1]
    assert np.abs(np.diff(repaired))[joins].max() < 3 * np.diff(healthy).std()


def test_it_beats_the_whole_channel_and_passes_gradients(torch):
    s, healthy = passing_faults()
    x, result = torch.tensor(s.data, requires_grad=True), run(s)
    repaired = gpubad.repair(x, result, local=True)
    errors = [
        np.std(own[4] - healthy[4])
        for own in (repaired.detach().numpy(), gpubad.repair(s.data, result, local=False))
    ]
    assert errors[0] < 0.8 * errors[1]
    repaired.sum().backward()
    assert x.grad[4, 3640:].abs().max() == 0 and x.grad[4, :3000].min() > 0


def test_a_channel_that_is_bad_throughout_draws_on_patched_neighbours():
    s, healthy = passing_faults()
    beside = nearest_to(s, 20, 2)[1]
    s.data[beside] = 0
    repaired = gpubad.repair(s.data, run(s), local=True)
    assert np.corrcoef(repaired[beside, 1030:1270], healthy[beside, 1030:1270])[0, 1] > 0.9


def test_too_much_of_the_head_at_once_is_a_bad_segment():
    s = sim(32, 100, 60)
    s.data[:14, 2000:2300] = 0
    notes = gpubad.repair(s.to_raw()).annotations
    notes = notes[notes.description != "~gpubad_interpolated"]
    assert (list(notes.description), notes.onset[0], notes.duration[0]) == (["BAD_gpubad"], 20, 3)
    with pytest.warns(gpubad.GpubadWarning, match="at 20-23 s"):
        gpubad.repair(s.data, run(s), local=True)


def test_epochs_are_patched_one_by_one():
    s = sim(32, 100, 60)
    healthy = s.data.reshape(32, 30, 200).swapaxes(0, 1) + 1e-3 * noise(32, 1)
    spoiled = healthy.copy()
    spoiled[[3, 17, 18], 9] = 0
    epochs = mne.EpochsArray(spoiled, s.to_raw().info)
    repaired = gpubad.repair(epochs, local=True).get_data()
    assert np.argwhere((repaired != spoiled).any(axis=2)).tolist() == [[3, 9], [17, 9], [18, 9]]
    assert np.abs(repaired - healthy).max() < 2 * s.data[9].std()
    assert_allclose(gpubad.repair(spoiled, gpubad.detect(epochs), local=True), repaired, atol=1e-12)


@pytest.mark.parametrize("start", [0, 3657])
def test_restored_channels_equal_the_original(on, start):
    s = sim(64, 100, 60)
    healthy = on.be.to_host(on(s.data))
    s.data[7, start:] *= -1
    s.data[[30, 60], start:] = s.data[[60, 30], start:]
    restored = on.be.to_host(gpubad.repair(on(s.data), run(s), restore=True))
    # Where the two signals cross, the very sample of the change cannot be known.
    assert (restored != healthy).sum() <= (4 if start else 0)


def test_a_change_that_does_not_cure_is_taken_back():
    s = sim(64)
    s.data[7] = -s.data[7] + 2e-5 * noise(4200)
    result = run(s)
    assert result.by_criterion["inverted"] == [7]
    _, record = gpubad.repair(s.data, result, return_record=True)
    assert (record.to_dict()["restored"], record.to_dict()["interpolated"]) == ([], ["7"])


@pytest.mark.parametrize("given", ["list", "plan", "prep"])
def test_lists_plans_and_other_methods_are_looked_into(given):
    s, raw = sim(), sim().to_raw()
    raw._data[7] *= -1
    bads = {
        "list": ["E8"],
        "plan": gpubad.plan_repair(raw, ["E8"]),
        "prep": gpubad.detect(raw, method="prep"),
    }[given]
    assert np.array_equal(gpubad.repair(raw, bads, restore=True).get_data("E8")[0], s.data[7])


def test_three_real_inversions():
    raw = mne.io.read_raw(recording("other-systems/CGS03_Rest.set"), preload=True)
    signs = np.where(np.isin(raw.ch_names, ["FC5", "P8", "F4"]), -1, 1)[:, None]
    assert np.array_equal(gpubad.repair(raw, local=False).get_data(), signs * raw.get_data())


def test_hundreds_of_episodes_are_patched_as_they_are_one_by_one(on, monkeypatch):
    """Dropouts, a neighbour's longer ones that overlap some, and a channel drawn from both."""
    s = sim(32, 100, 600)
    healthy, (_, second, third) = s.data.copy(), nearest_to(s, 4, 3)
    for start in range(130, 59_000, 390):
        s.data[4, start : start + 30] = 0
    for start in range(700, 59_000, 1700):
        s.data[second, start : start + 300] = 0
    s.data[third] = 0
    x, result = on(s.data), run(s)
    together, inside = on.be.to_host(gpubad.repair(x, result)), in_episodes(result)
    changed = together != on.be.to_host(x)
    assert len(result.episodes[4]) > 140 and np.array_equal(changed[4], inside[4])
    assert np.std((together - healthy)[inside]) < 0.4 * np.median(healthy.std(axis=1))
    monkeypatch.setattr(episodes, "_AT_ONCE", 1)
    monkeypatch.setattr(changes, "_NEAR", 0)
    assert_allclose(together, on.be.to_host(gpubad.repair(x, result)), atol=1e-9)


def test_the_tail_of_a_pop_is_patched_with_it():
    s = sim(32, 100, 120)
    healthy, pop = s.data[4].copy(), 1e-3 * np.exp(-np.arange(200) / 30)
    for start in range(130, 11_800, 1500):
        s.data[4, start : start + 200] += pop
    repaired = gpubad.repair(s.data, run(s))[4]
    assert np.mean(repaired == s.data[4]) > 0.75
    assert np.abs(repaired - healthy).max() < healthy.std()
