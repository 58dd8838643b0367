"""`Monitor`: its delays, its calm, and what it says when it cannot tell."""

import gc
import json
import tracemalloc
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from support import noise, real_raw, sim

import gpubad
from benchmarks.live.body import blinking, clenching
from gpubad._input.assemble import load_stream
from gpubad._input.description import Description
from gpubad._live.looks import Looker, Looks
from gpubad._live.steadying import SteadyChannels
from gpubad._simulate.faults import plant, spoil_cap

SFREQ = 128


def cap(channels=20, seconds=30, **options):
    s = sim(channels, SFREQ, seconds, **options)
    return s, {"ch_names": s.ch_names, "sfreq": SFREQ, "positions": s.positions}


def play(info, data, **options):
    """Each result by its time."""
    monitor, step = gpubad.Monitor(info, **options), round(info["sfreq"] / 2)
    stops = range(step, data.shape[1] + 1, step)
    seen = {stop / info["sfreq"]: monitor.update(data[:, stop - step : stop]) for stop in stops}
    return {time: result for time, result in seen.items() if result is not None}


def changes(results):
    lists = [set(), *(set(own.bads) for own in results.values())]
    return sum(len(a ^ b) for a, b in zip(lists, lists[1:], strict=False))  # noqa: RUF007


KINDS = ("flat", "loud", "hiss", "mains", "disconnected", "inverted", "unplugged", "weak")


@cache
def many_faults(begins):
    s, info = cap(64, begins + 14)
    for number, kind in enumerate(KINDS):
        spoiled = s.data[:, round((begins + 0.2) * SFREQ) : (begins + 7) * SFREQ]
        plant(spoiled, SFREQ, kind, [3 + 7 * number], 1.0, np.random.default_rng(number))
    return play(info, s.data)


@pytest.mark.parametrize("begins", [5, 16])
@pytest.mark.parametrize("kind", KINDS)
def test_a_gross_fault_shows_in_4_s_and_clears_in_6(kind, begins):
    results, row = many_faults(begins), 3 + 7 * KINDS.index(kind)
    shown = [time - begins for time, own in results.items() if row in own.bads]
    assert 0.2 < shown[0] <= 4.2 and 7 <= shown[-1] < 13 and set(np.diff(shown)) == {0.5}
    assert changes(results) == 2 * len(KINDS)


def test_one_huge_pop_shows_at_once_with_a_reason_and_passes():
    s, info = cap(seconds=22)
    decay = np.exp(-np.arange(SFREQ) / (0.1 * SFREQ))
    for row, at, height in ((7, 13.3, 60), (15, 18.3, 5)):  # the second is too small to count
        s.data[row, round(at * SFREQ) :][:SFREQ] += height * s.data[row].std() * decay
    results = play(info, s.data)
    shown = {time: own for time, own in results.items() if own.bads}
    assert 13.3 < min(shown) <= 16 and max(shown) < 19.5 and changes(results) == 2
    first = shown[min(shown)]
    assert first.by_criterion["pops"] == [7] and first.badness[7] >= 1
    assert "unstable contact" in first.reasons[7][0]
    assert changes(play(info, s.data[:, : 18 * SFREQ], sensitivity=0.1)) == 0


def looks_at(brief, long, fault="disconnected", rougher=1.0, turned=1.0):
    """At the first of ten channels, with these badnesses, once the long look has its context."""

    def look(badness, seconds):
        is_bad = badness >= 1
        return SimpleNamespace(
            ch_names=range(10), sfreq=1, n_samples=seconds, badness=np.r_[badness, np.zeros(9)],
            by_criterion={fault: [0] * is_bad}, episodes={0: [(0, seconds)] * is_bad},
            scores={"roughening": np.full(10, rougher), "turning": np.full(10, turned)},
            window_scores={}, unreliable=[], bad_segments=[],
        )  # fmt: skip

    return Looks(look(brief, 3), look(long, 16))


@pytest.mark.parametrize(
    ("looks", "shown"),
    [
        ([looks_at(2, 0)] * 20, False),
        ([looks_at(6, 0, "bridged", rougher=3)] * 2, True),
        ([looks_at(6, 0, rougher=3)] * 20, False),
        ([looks_at(6, 6)] * 2 + [looks_at(2, 0)] * 4, False),
        ([looks_at(6, 6)] * 2 + [looks_at(0.8, 6)] * 20, True),
        ([looks_at(6, 6)] * 2 + [looks_at(0.8, 6, turned=5)] * 4, False),
        ([looks_at(6, 6)] * 2 + [looks_at(1.1, 6, turned=5)] * 20, True),
        ([looks_at(2, 2, "inverted", rougher=3)] * 3, True),
        ([looks_at(2, 2, "mains")] * 3, True),
        ([looks_at(2, 2, "hiss")] * 8, False),
    ],
)
def test_what_one_look_alone_may_show_or_keep(looks, shown):
    steady = SteadyChannels()
    assert [steady.update(own)[0] for own in looks][-1] == shown


@pytest.mark.parametrize("kind", ["mains", "hiss", "bridged"])
def test_the_long_look_tells_a_mended_fault_from_one_that_goes_on(kind):
    def turned(until):
        s = gpubad.simulate(20, SFREQ, 16, faults={4: kind}, during=(0, until))
        channels = load_stream(s.to_raw().info, Description(), None)
        look = Looker().look(channels, s.data, (), long=True)
        return look.scores["turning"]

    assert turned(13)[4] > 3 > turned(16).max()


def test_a_result_is_whole_and_agrees_with_detect():
    s, info = cap(seconds=8, faults={3: "flat", 9: "mains", 17: "loud"})
    results = play(info | {"bads": ["E1"]}, s.data)
    whole = gpubad.detect(s.data, SFREQ, positions=s.positions, bads=[0])
    assert min(results) == 4 and all(own.bads == whole.bads for own in results.values())
    now = results[8]
    assert now.by_criterion == whole.by_criterion and "add gel" in now.reasons[9][0]
    assert np.flatnonzero(now.badness >= 1).tolist() == now.bads == [0, 3, 9, 17]
    again = gpubad.Result.from_dict(json.loads(json.dumps(now.to_dict(), allow_nan=False)))
    assert str(again) == str(now) and now.status == whole.status


def test_chunks_of_any_size_give_one_result_and_their_buffer_may_be_reused():
    s, info = cap(seconds=6, faults={9: "hiss"})
    expected, monitor = gpubad.Monitor(info).update(s.data), gpubad.Monitor(info)
    buffer = np.empty((len(s.data), 300))
    for chunk in np.split(s.data, [0, 1, 2, 2, 65, 300, 301, 600], axis=1):
        buffer[:, : chunk.shape[1]] = chunk
        monitor.update(buffer[:, : chunk.shape[1]])
        buffer[:] = np.nan
    assert monitor.result.to_dict() == expected.to_dict() and expected.bads == [9]


def test_on_every_backend_with_integers_and_mixed_chunks(on):
    s, info = cap(12, 4, faults={3: "flat", 9: "loud"})
    monitor, counts = gpubad.Monitor(info), np.rint(s.data * 1e7 + 1e5)
    assert monitor.update(on(counts[:, :100].astype(np.int32))) is None
    assert monitor.update(counts[:, 100:200].astype(np.float32)) is None
    assert monitor.update(on(counts[:, 200:])).bads == [3, 9]
    assert monitor.result.parameters["backend"] == on.be.name


@pytest.mark.parametrize("act", [blinking, clenching])
@pytest.mark.parametrize("name", ["sparse", "S001R02.edf"])
def test_a_healthy_cap_does_not_flicker(act, name):
    s, info = cap(seconds=34)
    data, places = s.data, s.positions
    if name != "sparse":
        raw = real_raw(name).crop(0, 34)
        data, info = raw.get_data(), raw.info
        places = np.array([own["loc"][:3] for own in info["chs"]])
    assert changes(play(info, act(data, info["sfreq"], places, np.random.default_rng(1)))) == 0


def test_a_channel_that_grazes_the_threshold_is_not_shown():
    raw = real_raw("S022R03.edf").crop(0, 25)
    row = [name.lower().strip(".") for name in raw.ch_names].index("af7")
    assert not any(row in own.bads for own in play(raw.info, raw.get_data()).values())


OFF_THE_HEAD = {
    "flat": lambda x, s: x.fill(0),
    "missing": lambda x, s: x.fill(np.nan),
    "noise": lambda x, s: np.copyto(x, 1e-5 * noise(*x.shape)),
    "one pickup": lambda x, s: plant(x, SFREQ, "floating", range(20), 1, np.random.default_rng(0)),
    "most unplugged": lambda x, s: plant(
        x, SFREQ, "unplugged", range(14), 1, np.random.default_rng(0)
    ),
    "loose reference": lambda x, s: spoil_cap(
        x, SFREQ, "loose_reference", 1, np.random.default_rng(0), s.positions
    ),
}


@pytest.mark.parametrize("begins", [0, 6])
@pytest.mark.parametrize("kind", OFF_THE_HEAD)
def test_a_cap_without_eeg_is_never_ok(kind, begins):
    s, info = cap(seconds=begins + 7)
    OFF_THE_HEAD[kind](s.data[:, begins * SFREQ :], s)
    later = [own for time, own in play(info, s.data).items() if time >= begins + 4]
    assert all(own.unreliable and own.status != "ok" for own in later) and len(later) == 7


def test_too_few_channels_are_not_called_good():
    s, info = cap(2, 5)
    assert "could not be compared" in gpubad.Monitor(info).update(s.data).unreliable[0]


def test_nothing_is_measured_across_a_gap_and_a_long_one_starts_afresh():
    s, info = cap(seconds=12, faults={9: "hiss"})
    monitor, parts = gpubad.Monitor(info), np.array_split(s.data, 9, axis=1)
    offsets = 0.01 * noise(len(parts), 20, 1)
    results = [monitor.update(x + own, gap=0.05) for x, own in zip(parts, offsets, strict=True)]
    assert all(
        own.bads == [9] and not own.unreliable and not own.bad_segments for own in results[3:]
    )
    assert monitor.update(parts[0], gap=1) is None
    for part in np.array_split(s.data[:, :700], 9, axis=1):
        monitor.update(part, gap=0.5)
    assert "loses many of its samples" in monitor.result.unreliable[0]


def test_other_sensors_are_left_out_by_name_type_and_samples():
    s, _ = cap(12, 5)
    s.data[0] = np.arange(s.data.shape[1]) % 256
    info = {"ch_names": [*s.ch_names[:10], "ECG", "T"], "sfreq": SFREQ}
    result = gpubad.Monitor(info | {"ch_types": ["eeg"] * 11 + ["misc"]}).update(s.data)
    assert list(result.left_out) == [0, 10, 11] and result.bads == []


def test_memory_is_level():
    s, info = cap(6, 20, faults={2: "flat"})
    monitor, held = gpubad.Monitor(info), []
    monitor.update(s.data)
    tracemalloc.start()
    for _ in range(3):
        monitor.update(s.data[:, : 6 * SFREQ], gap=0.01)
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert (
        monitor._present.recent.steps == 32
        and held[2] - held[1] < 2 * s.data[:, : 6 * SFREQ].nbytes
    )


def test_bad_input_is_refused_and_changes_nothing():
    s, info = cap(seconds=4)
    monitor = gpubad.Monitor(info)
    for chunk, gap, why in (
        (s.data.T, 0, "Transpose"),
        (s.data[0], 0, "20 channels"),
        (s.data, -1, "gap"),
    ):
        with pytest.raises(ValueError, match=why):
            monitor.update(chunk, gap=gap)
    assert monitor.result is None and "no verdict" in repr(monitor)
    info["ch_names"].clear()
    assert monitor.update(s.data).bads == []
    for wrong, options, why in (
        ({"sfreq": 100}, {}, "ch_names"),
        ({"sfreq": 1, "ch_names": ["a"]}, {}, "sfreq"),
        (cap()[1], {"sensitivity": 0}, "sensitivity"),
        (cap()[1], {"backend": "jax"}, "backend"),
    ):
        with pytest.raises(ValueError, match=why):
            gpubad.Monitor(wrong, **options)


@pytest.mark.parametrize("between", [1, 3, 20])
def test_a_stream_that_is_all_gaps_says_so(between):
    s, info = cap(8, 4.5)
    monitor = gpubad.Monitor(info)
    for start in range(0, s.data.shape[1], between):
        monitor.update(s.data[:, start : start + between], gap=1e-4)
    assert monitor.result.unreliable
