"""Intracranial contacts, and interference that reaches all sensors."""

import mne
import numpy as np
import pytest
import scipy.io
import scipy.signal
from criteria.test_auto import named
from support import noise, recording, run, sim

import gpubad
from gpubad._spatial.contacts import is_intracranial


@pytest.fixture(scope="module")
def seizure():
    raw = mne.io.read_raw(recording("other-systems/ecog.edf"), preload=True)
    return raw.drop_channels(["EKGL", "EKGR"])


@pytest.mark.parametrize("kind", ["ecog", "eeg"])
def test_the_contacts_that_carry_a_seizure_are_noted_and_kept(seizure, kind):
    raw = seizure.copy().set_channel_types(dict.fromkeys(seizure.ch_names, kind))
    result = gpubad.detect(raw)
    assert np.array_equal(gpubad.repair(raw, result, local=True).get_data(), raw.get_data())
    notes = " ".join(result.notes)
    assert "BTP5" in notes and ("names are those of intracranial" in notes) == (kind == "eeg")


@pytest.mark.parametrize("name", ["sz1_ict_clean.mat", "sz3_ict_clean.mat"])
def test_only_clipping_is_flagged_in_a_seizure(name):
    stored = scipy.io.loadmat(recording(f"other-systems/{name}"))
    (data,) = (x.T for x in stored.values() if np.ndim(x) == 2)
    result = gpubad.detect(data, 400, ch_types="ecog")
    assert result.bads == result.by_criterion["clipped"]


def test_contacts_that_are_only_small_are_kept(seizure):
    data = seizure.get_data()
    data[[12, 33, 47]] *= 0.25
    data[60] *= 0.01
    assert gpubad.detect(data, 1000, ch_types="ecog").bads == [60]


def test_what_no_brain_can_make_is_found_in_a_seizure_with_advice_for_a_contact(seizure):
    data, t = seizure.get_data(), seizure.times
    size = np.median(data.std(axis=1))
    data[5] = 0.3 * size * noise(len(t))
    data[20] += size * noise(len(t), seed=1)
    data[35] += 2 * size * np.sin(2 * np.pi * 60 * t)
    data[55] = data[10]
    result = gpubad.detect(data, seizure.info["sfreq"], ch_types="seeg")
    assert set(result.bads) - {10} == {5, 20, 35, 55}
    assert (named(result)[20], named(result)[35]) == ("hiss", "mains")
    said = " ".join(reason for reasons in result.reasons.values() for reason in reasons)
    assert "contact's wire" in said and not {"gel", "scalp", "cap"} & set(said.split())


@pytest.mark.parametrize(
    ("stems", "expected"),
    [
        (["LAH", "RAH"], True),
        (["POL A'", "POL B'"], True),
        (["A", "B", "EXG"], False),
        (["FCC", "CPP"], False),
        (["EEG ", "Ch", "AUX"], False),
        (["GRID"], False),
    ],
)
def test_contacts_are_known_by_their_names_unless_they_lie_on_the_scalp(stems, expected):
    names = [f"{stem}{number}" for stem in stems for number in range(1, 9)]
    assert is_intracranial("eeg", names, np.full((len(names), 3), np.nan)) == expected
    assert not is_intracranial("eeg", names, noise(len(names), 3))


@pytest.mark.parametrize("hertz", [(293, 307, 314, 321), (83, 143, 203, 263)])
def test_head_coils_are_seen_through(hertz):
    s = sim(64, 1000, 12, faults={9: "hiss"})
    t = np.arange(s.data.shape[1]) / 1000
    s.data[:] -= s.data.mean(axis=0)  # MEG has no reference in common
    for coil, own in zip(s.positions[[40, 47, 55, 63]] * 0.6, hertz, strict=True):
        field = np.linalg.norm(s.positions - coil, axis=1, keepdims=True) ** -3
        s.data[:] += 1e-3 * field / field.max() * np.sin(2 * np.pi * own * t)
    result = run(s, s.data * 1e-8, units="T")
    assert (result.bads, result.unreliable) == ([9], [])


@pytest.mark.parametrize("lines", [15.3 * np.arange(1, 7), [10.0]], ids=["MRI", "stimulator"])
def test_steady_interference_is_named_and_blames_no_channel(on, lines):
    s = sim(32, 200, 21, faults={9: "flat"})
    t, live = np.arange(s.data.shape[1]) / 200, np.arange(32)[:, None] != 9
    field = s.positions[:, :1] / 0.09 + 0.1 * noise(32, 1)
    s.data[:] += 5e-4 * live * field * sum(np.sin(2 * np.pi * own * t) for own in lines)
    result = run(s, on(s.data))
    assert result.bads == [9] and "MRI gradients, a stimulator" in result.unreliable[0]


@pytest.mark.parametrize(("size", "drowned"), [(0.5, False), (100, True)])
def test_a_room_field_is_seen_through_or_named(size, drowned):
    s = sim(64, 128, 30)
    data = s.data - s.data.mean(axis=0)
    room = scipy.signal.lfilter([0.063], [1, -0.998], noise(3, data.shape[1]))
    data += size * data.std() * (s.positions / 0.09) @ room
    result = run(s, data * 1e-8, units="T")
    assert result.bads == [] and ("room's do on OPMs" in "".join(result.unreliable)) == drowned
