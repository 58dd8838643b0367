"""Which moments count against a channel, and which against none."""

import mne
import numpy as np
import pytest
from support import noise, recording, run, sim

import gpubad


def between(s, start, stop):
    return slice(round(start * s.sfreq), round(stop * s.sfreq))


@pytest.mark.parametrize("what", ["sway", "clench", "jolt"])
def test_what_shakes_the_whole_head_is_a_bad_segment(what):
    s = sim(32, 250, 30)
    t, size = np.arange(250) / 250, s.data.std()
    s.data[:, between(s, 10, 11)] += (
        size
        * {
            "sway": 30
            * np.linspace(0.8, 1.2, 32)[:, None]
            * np.sin(np.pi * t) ** 2,  # large, smooth
            "clench": 3 * noise(32, 250),  # rough, and not large
            "jolt": 50 * noise(32, 1) * (t == 0.5),
        }[what]
    )
    result = run(s)
    assert (result.bad_segments, result.episodes) == ([(10.0, 11.0)], {})


def test_pulses_that_recur_are_no_bad_segments():
    s = sim(32, 250, 30)
    s.data[:, 125::500] += 50 * s.data.std() * noise(32, 1)
    result = run(s)
    assert (result.bad_segments, result.bads) == ([], [])


def test_dead_channels_have_no_say_in_when_the_head_is_bad():
    s = sim(32, 250, 30)
    s.data[:15], s.data[15:18, between(s, 10, 14)] = 0, 0
    result = run(s)
    assert result.bad_segments == [] and result.bads == list(range(18))


@pytest.mark.parametrize("left", [0, 1e-3, 1e-2])
@pytest.mark.parametrize("period", [250, 1250])
def test_a_channel_that_is_silent_most_of_the_time_is_bad(period, left):
    s = sim(32, 250, 30)
    lost = np.arange(7500) % period < 0.7 * period
    s.data[4, lost] = left * s.data.std() * noise(lost.sum())
    assert run(s).bads == [4]


def test_a_coarse_converter_does_not_clip():
    s = sim(32, 128, 60)
    step = s.data.std() / 4
    assert run(s, np.round(s.data / step) * step).bads == []


def test_gaps_that_wander_over_the_cap_leave_time_to_judge():
    s = sim(32, 250, 8)
    for second in range(8):
        s.data[(np.arange(20) + 4 * second) % 32, 250 * second + 100] = np.nan
    result = run(s)
    assert result.bad_segments == [] and result.by_criterion["nan"] == list(range(32))


@pytest.mark.parametrize("name", ["NDS001", "CGS03"])
def test_a_headset_fits_its_few_positions(name):
    raw = mne.io.read_raw(recording(f"other-systems/{name}_Rest.set"))
    assert gpubad.detect(raw).unreliable == []


def test_windows_that_need_mending_are_mended_in_whichever_tile(monkeypatch):
    """The kernel transforms all windows at once, and then those of some tiles again."""
    s, results = sim(32, 250, 40), []
    s.data[:, 625::1000] += 80 * s.data.std()
    s.data[5, between(s, 37.2, 37.3)] = np.nan
    for kernels in "01":
        monkeypatch.setenv("GPUBAD_KERNELS", kernels)
        results.append(run(s, max_memory=32 * s.data.size))
    portable, fused = results
    assert fused.episodes == portable.episodes == {5: [(37.0, 38.0)]}
    for name, scores in portable.window_scores.items():
        np.testing.assert_allclose(fused.window_scores[name], scores, rtol=1e-3, atol=1e-3)
