"""Awkward inputs that users of bad-channel detectors report, for each method that they concern."""

import random
import tracemalloc

import mne
import numpy as np
import pytest
from support import METHODS, STANDARD, TEN_TWENTY, faulty, nearest_to, noise, recording, run, sim

import gpubad

each_method = pytest.mark.parametrize("method", METHODS)


@each_method
def test_same_answer_again_on_any_threads_and_no_global_random_state(method, monkeypatch):
    s, results = faulty(channels=64, seconds=45), []
    # Otherwise a kernel, which rounds differently, may be loaded between two of the calls.
    monkeypatch.setenv("GPUBAD_KERNELS", "1")
    for threads in "123":
        monkeypatch.setenv("GPUBAD_THREADS", threads)
        np.random.seed(int(threads))
        before = np.random.get_state()[1].tolist(), np.random.get_state()[2], random.getstate()
        results.append(run(s, method=method).to_dict())
        assert before == (
            np.random.get_state()[1].tolist(),
            np.random.get_state()[2],
            random.getstate(),
        )
    assert results[0] == results[1] == results[2]


@pytest.mark.parametrize("factor", [1e6, 1e6 / 0.0298, 1e-8, 1e20])
def test_auto_needs_no_units(factor):
    s = faulty()
    assert run(s, s.data * factor).bads == s.bads


@each_method
def test_declared_units(method):
    s = faulty()
    assert (
        run(s, s.data * 1e6, units="µV", method=method).by_criterion
        == run(s, method=method).by_criterion
    )


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize(("factor", "units"), [(1e6, "V"), (1, "uV"), (1e6, None)])
def test_contradicted_units_warn(method, factor, units):
    s = faulty()
    if method == "prep" and units is None:  # its one threshold lies far below any unit's signals
        assert (
            run(s, s.data * factor, method=method).by_criterion
            == run(s, method=method).by_criterion
        )
        return
    with pytest.warns(gpubad.GpubadWarning, match="units="):
        run(s, s.data * factor, units=units, method=method)


def read_only(x):
    x.flags.writeable = False
    return x


@each_method
@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x.astype("i2"),
        lambda x: (x + 2**23).astype("u4"),
        lambda x: x.astype("f2"),
        lambda x: x.astype(">f4"),
        lambda x: x.astype(">i4"),
        read_only,
        np.asfortranarray,
        lambda x: x.repeat(2, axis=1)[:, ::2],
        np.ma.masked_invalid,
    ],
)
def test_unusual_arrays(method, convert):
    s = faulty()
    x = convert(np.round(s.data * 1e6))
    before = x.copy()
    assert (
        run(s, x, units="uV", method=method).bads
        == run(s, np.array(x, float), units="uV", method=method).bads
    )
    assert np.array_equal(x, before)


@each_method
@pytest.mark.parametrize("kernels", "01")
def test_requires_grad(torch, monkeypatch, method, kernels):
    monkeypatch.setenv("GPUBAD_KERNELS", kernels)
    s = faulty()
    x = torch.tensor(s.data, requires_grad=True)
    assert run(s, x, method=method).bads == run(s, method=method).bads
    assert x.grad is None and np.array_equal(x.detach(), s.data)


@each_method
def test_large_offsets_in_float32(method):
    s = faulty()
    assert (
        run(s, (s.data + noise(32, 1) * 0.04).astype("f4"), method=method).bads
        == run(s, method=method).bads
    )


def test_strong_common_signal():
    s = sim(
        64, faults={3: "mains", 9: "loud", 17: "hiss", 26: "disconnected", 40: "pops", 50: "drift"}
    )
    t = np.arange(s.data.shape[1]) / s.sfreq
    assert (
        run(s, s.data + 1e-3 * np.sin(2 * np.pi * 50 * t) + 1e-4 * noise(len(t)).cumsum()).bads
        == s.bads
    )
    raw = mne.io.read_raw(recording("biosemi64.bdf"), preload=True).pick(range(64))
    x = raw.get_data()
    x = x - x.mean(axis=1, keepdims=True)
    assert (
        gpubad.detect(x - x.mean(axis=0), 2048, ch_names=raw.ch_names).bads
        == gpubad.detect(raw).bads
    )


@pytest.mark.parametrize("shape", [(10**7, 64), (600, 32), (3, 5000, 8)])
def test_samples_by_channels_is_refused_before_allocating(shape):
    x = np.broadcast_to(0.0, shape)
    tracemalloc.start()
    for call in (
        lambda: gpubad.detect(x, 250),
        lambda: gpubad.detect_flat(x),
        lambda: gpubad.interpolate(x, [0]),
    ):
        with pytest.raises(ValueError, match="transpose"):
            call()
    assert tracemalloc.get_traced_memory()[1] < 1e6
    tracemalloc.stop()


@pytest.mark.parametrize("gain", [1e-5, 15])
def test_scaled_channel_and_its_neighbours(gain):
    s = sim()
    s.data[11] *= gain
    assert run(s).bads == [11]


@each_method
def test_reference_channel(method):
    s = sim()
    s.data[0] = 0
    declared, undeclared = run(s, method=method, reference=0), run(s, method=method)
    assert 0 not in declared.bads and "reference" in declared.left_out[0]
    assert undeclared.by_criterion["flat"] == [0] and "reference=" in undeclared.reasons[0][0]


@each_method
def test_known_bads(method):
    s = faulty()
    s.data[1] = noise(s.data.shape[1])
    raw = s.to_raw()
    raw.info["bads"] = ["E2"]
    result, without = (
        gpubad.detect(raw, method=method),
        gpubad.detect(raw.copy().drop_channels("E2"), method=method),
    )
    assert result.by_criterion["manual"] == [1] and set(result.bad_names) == {
        "E2",
        *without.bad_names,
    }
    for name, scores in without.scores.items():
        assert np.array_equal(np.delete(result.scores[name], 1), scores)


@each_method
def test_other_sensors_are_left_out_by_name(method):
    s = faulty()
    extra = ["VEOG", "EOG left", "EKG", "STI 014", "Status", "Accel X", "acc_y", "EMG2"]
    result = gpubad.detect(
        np.vstack([noise(8, s.data.shape[1]), s.data]),
        s.sfreq,
        method=method,
        ch_names=extra + s.ch_names,
    )
    assert list(result.left_out) == list(range(8))
    assert [row - 8 for row in result.bads] == run(s, positions=None, method=method).bads


def test_picking_overrules_a_name():
    s = sim()
    s.data[0] = 0
    names = ["EOG", *s.ch_names[1:]]
    assert run(s, ch_names=names, picks="eeg").bads == [] and run(
        s, ch_names=names, picks=names[:20]
    ).bads == [0]


@each_method
def test_types_are_judged_apart(method):
    s = sim(faults={9: "loud", 20: "flat"})
    types = ["mag", "grad", "eeg"]
    data = (s.data[:, None] * np.array([1e-8, 1e-6, 1])[:, None]).reshape(96, -1)
    result = gpubad.detect(
        mne.io.RawArray(data, mne.create_info(96, s.sfreq, types * 32)), method=method
    )
    alone = run(s, positions=None, method=method).bads
    assert {9, 20} <= set(alone) and result.bads == [
        3 * row + kind for row in alone for kind in range(3)
    ]


@each_method
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_nan_does_not_spread(on, method, value):
    s = faulty()
    s.data[5, 1234] = value
    result = run(s, on(s.data), method=method)
    assert result.by_criterion["nan"] == [5] and all(
        np.isfinite(v).all() for v in result.scores.values()
    )
    known = run(s, method=method, bads=[5])
    assert {*result.bads, *result.over_cap} == {*known.bads, *known.over_cap}


@each_method
@pytest.mark.parametrize("what", ["flat", "nan", "huge", "annotated", "join"])
def test_bad_segments_are_not_bad_channels(method, what):
    s = sim(64, seconds=40, faults={9: "loud"})

    def build(spoil):
        raw = s.to_raw()
        if what == "join":
            later = s.to_raw().crop(20.3)
            later._data += noise(64, 1) * 0.02 * spoil
            return mne.concatenate_raws([raw.crop(0, 20.3, include_tmax=False), later])
        if spoil and what == "annotated":
            raw._data[:9, 2000:3000] = noise(9, 1000) * 1e-2
        elif spoil:
            raw._data[:, 2000:3000] = {"flat": 0, "nan": np.nan, "huge": noise(64, 1000) * 1e-2}[
                what
            ]
        marked = what == "annotated" or not spoil
        return raw.crop(1).set_annotations(
            mne.Annotations([9], [5], "bad move") if marked else None
        )

    result, clean = (
        gpubad.detect(
            build(spoil), method=method, exclude_bad_segments=None if method == "auto" else True
        )
        for spoil in (True, False)
    )
    assert result.bad_segments == ([] if what == "join" else [(9.0, 14.0)])
    assert 9 in result.bads and result.bads == clean.bads


def test_other_presets_keep_bad_segments_unless_asked():
    s = sim()
    s.data[:, 2000:2100] = np.nan
    assert len(run(s, method="prep").bads) == 32


@pytest.mark.parametrize(
    ("method", "spatial"), [("auto", "swapped"), ("prep", "ransac"), ("tiered", "ransac")]
)
def test_some_positions_missing(method, spatial):
    s = sim(faults={12: "inverted"})
    s.positions[4], s.positions[7, 1] = 0, np.nan
    result = run(s, method=method, ch_names=s.ch_names)
    assert 12 in result.bads and not {4, 7} & set(result.bads)
    assert "E5, E8" in result.skipped[spatial] and "positions=" in result.skipped[spatial]


@pytest.mark.parametrize(
    "spell",
    [
        str.upper,
        lambda n: n.capitalize().ljust(4, "."),
        lambda n: f"EEG {n}-REF",
        lambda n: f" {n}-LE",
        lambda n: {"T7": "T3", "P8": "T6"}.get(n, n),
    ],
)
def test_names_are_matched_to_the_standard_montage(spell):
    info = mne.create_info(TEN_TWENTY, 200, "eeg").set_montage(STANDARD)
    names, data = [spell(name) for name in TEN_TWENTY], sim(19).data
    data[0] = 0
    result = gpubad.detect(data, 200, ch_names=names, method="basic")
    np.testing.assert_allclose(
        result.positions, [channel["loc"][:3] for channel in info["chs"]], atol=1e-9
    )
    assert result.bad_names[0] == names[0]


@pytest.mark.parametrize(
    "names",
    [[f"A{n}" for n in range(1, 33)], [f"{bank}{n}" for bank in "ABCF" for n in range(1, 9)]],
)
def test_ambiguous_names_are_not_guessed(names):
    result = gpubad.detect(sim().data, 200, ch_names=names)
    assert result.positions is None and "positions=" in result.notes[0]


@each_method
@pytest.mark.parametrize("factor", [1000, 100, 1 / 0.095])
def test_positions_in_other_units_or_off_centre(method, factor):
    s = sim(faults={9: "loud", 12: "inverted"})
    shift = 0 if method == "prep" else np.array([0.02, -0.05, 0.04])
    got, expected = (
        run(s, method=method, positions=(s.positions + shift) * factor),
        run(s, method=method),
    )
    assert got.by_criterion == expected.by_criterion
    np.testing.assert_allclose(got.badness, expected.badness, rtol=1e-3, atol=1e-4)


@each_method
def test_duplicate_positions_are_named(method):
    s = faulty()
    s.positions[1] = s.positions[0]
    result = run(s, method=method, ch_names=s.ch_names)
    assert "E1 and E2" in result.notes[0] and 9 in result.bads


@each_method
@pytest.mark.parametrize(
    "size",
    [
        (1, 200, 21),
        (2, 200, 21),
        (8, 200, 21),
        (19, 200, 21),
        (32, 200, 1),
        (32, 200, 0.05),
        (32, 90, 21),
        (32, 512.5, 11),
        (32, 10, 60),
    ],
    ids=str,
)
def test_small_short_or_slow(on, method, size):
    s = sim(*size)
    s.data[0] = 0
    result = run(s, on(s.data), method=method)
    assert 0 in result.bads + result.over_cap
    wanted = {criterion.name for criterion in gpubad.criteria.preset(method)} - {"over_cap"}
    assert wanted <= result.by_criterion.keys() | result.skipped.keys()
    assert all(np.isfinite(scores).all() for scores in result.scores.values())


@each_method
def test_low_passed_data(method):
    s = sim(64, 250, faults={9: "loud"})
    result = run(s, mne.filter.filter_data(s.data, 250, None, 30), method=method)
    assert 9 in result.bads and (method != "auto" or result.bads == [9])
    assert ("muscle" in result.skipped) == (method == "relax")


@pytest.mark.parametrize("method", ["prep", "relax", "basic"])
def test_never_all_good_when_nothing_ran(method):
    result = gpubad.detect(noise(1, 50) * 1e-5, 100, method=method)
    assert (
        result.bads == []
        and result.unreliable
        and result.status != "ok"
        and "UNRELIABLE" in repr(result)
    )


@each_method
@pytest.mark.parametrize("what", ["identical", "all flat", "all nan", "most flat"])
def test_hopeless_recordings_say_so(on, method, what):
    s = sim()
    if what == "identical":
        s.data[:] = s.data[0]
    else:
        s.data[: 20 if what == "most flat" else 32] = np.nan if what == "all nan" else 0
    result = run(s, on(s.data), method=method)
    assert result.unreliable and result.status != "ok"
    assert all(np.isfinite(scores).all() for scores in result.scores.values())


@pytest.mark.parametrize("method", ["auto", "tiered"])
@pytest.mark.parametrize("size", [3, 4])
def test_several_bridged_electrodes_are_one_group(method, size):
    s = sim(64)
    group = sorted(nearest_to(s, 20, size))
    s.data[group] = s.data[group].mean(axis=0) + noise(size, s.data.shape[1]) * 1e-7
    result = run(s, method=method)
    assert result.groups["bridged"] == [group] and len(result.bads) == size - 1


@pytest.mark.parametrize("method", METHODS[:4])
def test_one_very_bad_channel_leaves_its_neighbours_good(method):
    s = sim(64)
    before = set(run(s, method=method).bads)
    s.data[20] = noise(s.data.shape[1]) * 10
    assert (set(run(s, method=method).bads) - before) & set(nearest_to(s, 20, 9)) == {20}


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (noise(50), {}, "must have shape"),
        (noise(4, 0), {}, "empty"),
        (noise(4, 50) + 0j, {}, "real numbers"),
        ({"a": 1}, {}, "must be an array"),
        (np.broadcast_to(0.0, (5000, 10**6)), {}, "limit is 4096"),
        (noise(4, 50), {"sfreq": None}, "sfreq is required"),
        (noise(4, 50), {"sfreq": -1}, "sfreq must be"),
        (noise(4, 50), {"sfreq": np.nan}, "sfreq must be"),
        (noise(4, 50), {"positions": noise(3, 4)}, "Transpose"),
        (noise(4, 50), {"positions": "biosemi46"}, "Did you mean"),
        (noise(4, 50), {"positions": "biosemi64"}, "ch_names="),
        (noise(4, 50), {"ch_names": "abc"}, "1 entries for 4"),
        (noise(4, 50), {"ch_names": list("abca")}, "twice"),
        (noise(4, 50), {"bads": [4]}, "at most 3"),
        (noise(4, 50), {"bads": range(4)}, "No channel is left"),
        (noise(4, 50), {"units": "microvolt"}, "Unknown units"),
        (noise(4, 50), {"max_memory": "lots"}, "1GB"),
        (noise(4, 50), {"seed": None}, "whole number"),
    ],
)
def test_wrong_input_names_the_cause(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gpubad.detect(data, **{"sfreq": 100} | options)
