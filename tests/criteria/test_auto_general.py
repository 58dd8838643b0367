"""Faults that have no rule of their own are found, and activity with a field is left alone."""

import mne
import numpy as np
import pytest
from criteria.test_auto import named
from support import TEN_TWENTY, nearest_to, noise, real_raw, recording, run, sim

import gpubad
from benchmarks import recordings
from benchmarks.accuracy import brain, strange
from gpubad._simulate.faults import Site, usual_size


@pytest.fixture(scope="module", params=[64, 19])
def head(request):
    raw = real_raw("S001R02.edf").crop(0, 60, include_tmax=False)
    return raw.pick(TEN_TWENTY) if request.param == 19 else raw


def places(raw):
    return np.array([channel["loc"][:3] for channel in raw.info["chs"]])


def spoiled(x, sfreq, kind, seed=0):
    site = Site(x.copy(), sfreq, usual_size(x, sfreq), 0.6, np.random.default_rng(seed), 0.0, 0)
    return strange.FOR_TUNING[kind](site)


def test_faults_without_a_rule_are_found(head):
    row, data = head.ch_names.index("C3"), np.stack([head.get_data()] * len(strange.FOR_TUNING))
    for item, kind in zip(data, strange.FOR_TUNING, strict=True):
        item[row] = spoiled(item[row], 160, kind)
    masks = gpubad.detect_batch(data, 160, ch_names=head.ch_names)
    found = {k: np.flatnonzero(m).tolist() for k, m in zip(strange.FOR_TUNING, masks, strict=True)}
    assert found == {kind: [row] for kind in strange.FOR_TUNING}


def test_a_fault_without_a_name_is_described(on):
    s = sim(48, 128, 30)
    s.data[5] = spoiled(s.data[5], 128, "swaying lead")
    s.data[30] = mne.filter.filter_data(s.data[30], 128, None, 8)
    result = run(s, on(s.data))
    assert named(result) == {5: "foreign", 30: "distorted"}
    assert "no neighbour shows" in result.reasons[5][0] and "lacks" in result.reasons[30][0]


def test_a_criterion_that_is_taken_out_takes_its_channels_along():
    s = sim(faults={3: "drift", 9: "loud"})
    method = [own for own in gpubad.criteria.preset("auto") if own.name != "drift"]
    assert run(s).bads == [3, 9] and run(s, method=method).bads == [9]


@pytest.mark.parametrize("kind", ["swaying lead", "whistling supply"])
@pytest.mark.parametrize("who", ["pair", "bridge", "patch", "connector"])
def test_channels_that_share_a_pickup_do_not_explain_each_other_away(who, kind):
    s = sim(64, 128, 40)
    rows = list(range(20, 28)) if who == "connector" else nearest_to(s, 20, 6)
    rows = sorted(rows[:2] if who in ("pair", "bridge") else rows)
    s.data[rows] += spoiled(s.data[20], 128, kind) - s.data[20]
    if who == "bridge":
        s.data[rows[1]] = s.data[rows[0]] + 1e-7 * noise(s.data.shape[1])
    assert run(s).bads == rows


@pytest.mark.parametrize("kind", brain.KINDS)
def test_focal_activity_is_no_fault_and_no_episode(head, kind):
    rng, (course, least, most) = np.random.default_rng(1), brain.KINDS[kind]
    field = brain.field(places(head), head.ch_names.index("C4"), rng)
    wave = course(head.times, rng) * (least + most) / 2 * usual_size(head.get_data("C4")[0], 160)
    result = gpubad.detect(head.get_data() + field[:, None] * wave, 160, ch_names=head.ch_names)
    # AF7 and AF3 lie at the very limit of a bridge in this recording.
    assert set(result.episodes) <= set(result.by_criterion["bridged"]) and not result.unreliable


def test_a_seizure_is_noted_and_kept_and_the_same_wave_without_a_field_is_repaired():
    raw = real_raw("S001R02.edf").pick(TEN_TWENTY)
    row, t = raw.ch_names.index("T7"), raw.times
    wave = 3e-4 * np.sin(2 * np.pi * (7 * t - 0.03 * t**2)) * ((t > 20) & (t < 40))
    field = 0.5 ** ((np.linalg.norm(places(raw) - places(raw)[row], axis=1) / 0.06) ** 2)
    ictal = mne.io.RawArray(raw.get_data() + field[:, None] * wave, raw.info)
    result = gpubad.detect(ictal)
    assert np.array_equal(gpubad.repair(ictal, result, local=True).get_data(), ictal.get_data())
    assert "was kept" in result.notes[-1] and "T7 (at 20-40 s)" in result.notes[-1]
    lone = gpubad.detect(mne.io.RawArray(raw.get_data() + (field == 1)[:, None] * wave, raw.info))
    assert lone.bads == [row] and "T7" not in "".join(lone.notes)
    np.testing.assert_allclose(lone.spans[row], [(20, 40)], atol=1)


def test_a_long_recording_is_judged_alike_in_stretches():
    s = sim(16, 64, 120)
    data = np.tile(s.data, 5)
    data[3, 64 * 115 : 64 * 245] *= 0.15
    data[9, 64 * 355 : 64 * 365] *= 4
    whole, parts = run(s, data), run(s, data, max_memory="1MB")
    assert whole.episodes == parts.episodes and whole.bads == parts.bads == [3]
    np.testing.assert_allclose(whole.episodes[3], [(115, 245)], atol=1)
    np.testing.assert_allclose(whole.episodes[9], [(355, 365)], atol=1)


def test_the_only_two_electrodes_in_contact_are_the_good_ones():
    result = gpubad.detect(recording("other-systems/headset-two-in-contact.npz"))
    assert set(result.ch_names) - set(result.bad_names) == {"O1", "O2"}


def test_a_recording_whose_channels_cannot_be_compared_is_not_ok():
    result = gpubad.detect(recording("other-systems/sleep2.edf"))
    assert result.status == "warning" and "could not be compared" in result.unreliable[0]


@pytest.mark.parametrize(
    ("name", "kind", "seed"),
    [
        ("other-systems/CGS03_Rest.set", "slowing", (2344859216, 2)),  # cuts two electrodes off
        (
            "other-systems/neonatal19.edf",
            "spikes",
            (2702850623, 7),
        ),  # has a faint field on each neighbour
        (
            "eeglab_data.set",
            "periodic discharges",
            (841870442, 10),
        ),  # turns one side against the other
    ],
)
def test_strong_focal_activity_on_a_sparse_cap_is_not_blamed(name, kind, seed):
    recording(name)
    raw = recordings.load(name, 60)
    before = gpubad.detect(raw, sensitivity=1.05).bads  # the neonatal C4 is poor, and at the limit
    active, _ = brain.added_to(raw, kind, np.random.default_rng(seed), before)
    assert set(gpubad.detect(active).bads) <= set(before)


@pytest.mark.parametrize(("around", "bads"), [(1, [40]), (5, [])])
def test_hum_is_expected_where_untrusted_neighbours_have_it_too(around, bads):
    s = sim(64, 200, 20)
    sizes, phases = np.ones(64), np.random.default_rng(0).random((64, 1))
    sizes[nearest_to(s, 40, 6)], sizes[40] = around, 11
    hum = 4e-6 * sizes[:, None] * np.sin(2 * np.pi * (50 * np.arange(4000) / 200 + phases))
    assert run(s, s.data + hum).bads == bads


@pytest.mark.parametrize(("lowest_hz", "flagged"), [(20, 0), (None, 6)])
def test_noise_on_one_side_is_muscle_if_it_adds_nothing_to_theta(lowest_hz, flagged):
    raw = real_raw("S014R03.edf").crop(0, 60, include_tmax=False)
    data, temple = raw.get_data(), places(raw)[raw.ch_names.index("T8")]
    rows = np.argsort(np.linalg.norm(places(raw) - temple, axis=1))[:6]
    data[rows] += 3e-5 * mne.filter.filter_data(
        noise(6, 9600), 160, lowest_hz, None, l_trans_bandwidth=2
    )
    assert np.isin(rows, gpubad.detect(data, 160, ch_names=raw.ch_names).bads).sum() == flagged


def test_a_swap_late_in_a_recording_on_a_sparse_cap():
    raw = real_raw("S001R02.edf").crop(0, 60, include_tmax=False).pick(TEN_TWENTY)
    data, pair = raw.get_data(), sorted(raw.ch_names.index(name) for name in ("F3", "P3"))
    data[pair, 160 * 40 :] = data[pair[::-1], 160 * 40 :]
    result = gpubad.detect(data, 160, ch_names=raw.ch_names)
    assert result.groups == {"swapped": [pair]}
    np.testing.assert_allclose(result.spans[pair[0]], [(40, 60)], atol=1)
