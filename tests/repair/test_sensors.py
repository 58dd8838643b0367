"""Repair of contacts, of two heads in one file, and under projectors."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import quietly, real_raw, run, sim

import gpubad
from gpubad._common.errors import warnings_to


def contacts(ch_type, positions):
    names = [f"K{row}" for row in range(len(positions))]
    raw = mne.io.RawArray(sim(len(names)).data, mne.create_info(names, 200, ch_type))
    sites = dict(zip(names, positions, strict=True))
    return raw.set_montage(mne.channels.make_dig_montage(sites, coord_frame="head"))


GRID = [(0.06, 0.01 * (n % 4), 0.04 + 0.01 * (n // 4)) for n in range(16)]
SHAFTS = [(0.005 * n, 0, 0.04) for n in range(8)] + [(0, 0.06, 0.005 * n) for n in range(4)]


@pytest.mark.parametrize(
    ("ch_type", "positions", "how"), [("ecog", GRID, "spherical"), ("seeg", SHAFTS, "shaft")]
)
def test_contacts_are_interpolated_as_in_mne(ch_type, positions, how):
    raw, origin = contacts(ch_type, positions), (0.0, 0.0, 0.04)
    plan = gpubad.plan_repair(raw, ["K5"])
    assert plan.interpolate == [5] and how in plan.notes[-1]
    raw.info["bads"] = ["K5"]
    with quietly():
        expected = raw.copy().interpolate_bads(origin=origin).get_data()
    assert_allclose(gpubad.interpolate(raw, origin=origin).get_data(), expected, atol=1e-10)
    truth, said = raw.get_data(), []
    with warnings_to(said.append):
        clean = gpubad.repair(raw, plan, origin=origin)
    useless = np.std(expected[5] - truth[5]) > 0.95 * truth[5].std()
    assert bool(said) == bool(clean.info["bads"]) == useless
    assert_allclose(clean.get_data(), truth if useless else expected, atol=1e-10)


@pytest.mark.parametrize(("ch_type", "why"), [("seeg", "in a line"), ("dbs", "no method")])
def test_what_cannot_be_interpolated_stays_marked_bad(ch_type, why):
    raw = contacts(ch_type, SHAFTS)
    plan = gpubad.plan_repair(raw, ["K9"])
    assert (plan.drop, plan.interpolate, plan.leave) == ([], [], [9]) and why in plan.notes[0]
    clean = gpubad.repair(raw, plan)
    assert clean.info["bads"] == ["K9"] and np.array_equal(clean.get_data(), raw.get_data())


def test_meg_in_a_bare_array_is_left():
    s = sim(faults={3: "flat"})
    plan = gpubad.plan_repair(run(s, s.data * 1e-8, units="T"))
    assert plan.leave == [3] and np.array_equal(gpubad.repair(s.data, plan), s.data)


@pytest.mark.parametrize("order", [np.arange(64), np.arange(64).reshape(2, 32).T.ravel()])
def test_each_of_two_heads_is_judged_and_repaired_alone(order):
    first, second = sim(faults={3: "flat"}), sim(faults={9: "loud"}, seed=1)
    both = np.vstack([first.data, second.data])[order]
    positions = np.vstack([first.positions, first.positions + 5e-4])[order]
    result = gpubad.detect(both, 200, positions=positions)
    assert sorted(order[result.bads]) == [3, 41] and "2 heads" in result.notes[0]
    alone = np.vstack([gpubad.repair(s.data, run(s), learn=False) for s in (first, second)])
    assert_allclose(gpubad.repair(both, result, learn=False), alone[order], atol=1e-11)
    pulsed = both.copy()
    pulsed[order >= 32, 2000] += 1e-5
    change = gpubad.repair(pulsed, result) - gpubad.repair(both, result)
    assert np.abs(change[order < 32]).max() < 1e-9


def test_an_unreliable_result_is_not_repaired_in_silence():
    s = sim(64)
    s.data[:] = np.random.default_rng(0).permutation(s.data)
    with pytest.warns(gpubad.GpubadWarning, match="unreliable"):
        gpubad.repair(s.data, run(s))


def test_a_projector_that_left_the_channel_out_takes_it_in():
    raw = real_raw("S001R01.edf").crop(0, 10)
    raw.info["bads"] = ["C3"]
    expected = raw.copy().interpolate_bads().set_eeg_reference().get_data()
    repaired = gpubad.repair(raw.set_eeg_reference(projection=True), ["C3"])
    assert_allclose(repaired.apply_proj().get_data(), expected, atol=1e-10)
    assert "C3" not in raw.info["projs"][0]["data"]["col_names"]
