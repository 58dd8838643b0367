"""Faults that last only part of the recording."""

import numpy as np
import pytest
from criteria.test_auto import FAULTS, named
from support import nearest_to, noise, real_raw, recording, run, sim

import gpubad

STEADY = ["flat", "dead", "loud", "weak", "hiss", "mains", "inverted", "disconnected"]


def spoil(data, sfreq, row, kind, start, stop=None):
    part = data[row, round(start * sfreq) : stop and round(stop * sfreq)]
    part[:] = FAULTS[kind](part.copy(), np.arange(len(part)) / sfreq)


@pytest.mark.parametrize("kind", [kind for kind in FAULTS if kind != "intermittent"])
@pytest.mark.parametrize("start", [18, 38])
def test_a_fault_that_begins_partway_keeps_its_name_and_has_its_time(kind, start):
    raw = real_raw("S001R01.edf").crop(0, 60, include_tmax=False)
    data, row = raw.get_data(), raw.ch_names.index("P5")
    spoil(data, 160, row, kind, start)
    result = gpubad.detect(data, 160, ch_names=raw.ch_names)
    assert named(result) == {row: kind} and result.spans[row] == result.episodes[row]
    assert result.spans[row][0][0] >= start - 3
    if kind in STEADY:
        np.testing.assert_allclose(result.spans[row], [(start, 60)], atol=1)


@pytest.mark.parametrize("channels", [4, 256])
@pytest.mark.parametrize("kind", STEADY[:6])
def test_at_any_density(channels, kind):
    s = sim(channels, 128, 40)
    spoil(s.data, s.sfreq, 2, kind, 25)
    assert named(run(s)) == {2: kind}


def test_pairs_that_go_wrong_partway(on):
    s = sim(64, 128, 40)
    bridge = sorted(nearest_to(s, 5, 2))
    s.data[bridge, 3200:] = s.data[bridge, 3200:].mean(axis=0) + 1e-7 * noise(2, 1920)
    s.data[[30, 60], 3200:] = s.data[[60, 30], 3200:]
    result = run(s, on(s.data))
    assert result.groups == {"bridged": [bridge], "swapped": [[30, 60]]} and len(result.bads) == 3
    np.testing.assert_allclose(list(result.spans.values()), [[(25, 40)]] * 3, atol=1)


@pytest.mark.parametrize("kind", STEADY)
def test_a_brief_fault_is_an_episode_of_a_good_channel(kind):
    s = sim(32, 128, 120)
    spoil(s.data, s.sfreq, 7, kind, 50, 58)
    result = run(s)
    assert (result.bads, result.spans, list(result.episodes)) == ([], {}, [7])
    np.testing.assert_allclose(result.episodes[7], [(50, 58)], atol=1)
    assert "Episodes in good channels: 7 (at " in str(result)


@pytest.mark.parametrize("kind", ["dead", "hiss", "mains", "loud"])
@pytest.mark.parametrize("count", [12, 22])
def test_a_connector_that_fails_partway_or_briefly(kind, count):
    s = sim(32, 128, 120)
    long, rows = s.data.copy(), list(range(count))
    for row in rows:
        # Each begins at another sample, or all would share one noise, as from a loose reference.
        spoil(long, s.sfreq, row, kind, 75 + row / s.sfreq)
        spoil(s.data, s.sfreq, row, kind, 50 + row / s.sfreq, 58)
    if (kind, count) != ("loud", 22):  # which looks the same as the other ten turning weak
        assert run(s, long).bads == rows
    if count == 12:
        brief = run(s)
        assert brief.bads == [] and set(rows) <= brief.episodes.keys()


def test_hours():
    data = np.tile(sim(8, 64, 120).data, 120)
    data[3, 64 * 600 : 64 * 720] = 2e-7 * noise(64 * 120)
    data[5, 64 * 9000 :] *= 4
    jumps = [100, 4000, 9000, 14000]
    for second in jumps:
        data[1, 64 * second + 20 :] += 100 * data[1, :640].std()
    result = run(sim(8, 64, 120), data, max_memory="20MB")
    assert named(result) == {5: "loud"} and result.spans == {5: [(9000.0, 14400.0)]}
    assert result.episodes[3] == [(600.0, 720.0)]
    assert result.episodes[1] == [(second, second + 1.0) for second in jumps]


def test_a_channel_that_is_bad_throughout_has_one_episode():
    result = run(sim(faults={3: "flat", 9: "loud"}), bads=[1])
    assert result.episodes == {3: [(0.0, 21.0)], 9: [(0.0, 21.0)]} and not result.spans


@pytest.mark.parametrize("name", ["S001R01.edf", "S001R02.edf"], ids=["blinks", "alpha"])
def test_blinks_and_alpha_are_no_episodes(name):
    assert gpubad.detect(recording(name)).episodes == {}
