"""The network behind `auto`: what it is told, how it computes, and where its weights come from."""

import json
import re

import mne
import numpy as np
import pytest
import scipy.signal
from support import ROOT, noise, python, recording, run, sim

import gpubad
from benchmarks import heads, recordings
from benchmarks.accuracy import subjects
from gpubad._backend import backend_of
from gpubad._detect import cache_keys
from gpubad._engine.budget import Budget
from gpubad._engine.context import GroupContext
from gpubad._input.assemble import load_recording
from gpubad._input.description import Description
from gpubad.criteria._auto import model_hash, network, sections, weights
from gpubad.criteria._auto.bands import Band, bands_for
from gpubad.criteria._auto.features import VERSION, Features
from gpubad.criteria._auto.powers import measure
from gpubad.criteria._auto.survey import windows_of
from gpubad.criteria._auto.transform import transform


def context_of(s, be, data=None):
    said = Description(sfreq=s.sfreq, positions=s.positions)
    given = load_recording(s.data if data is None else data, said)
    return GroupContext(given, np.arange(len(s.data)), np.array([[0, s.data.shape[1]]]), Budget(be))


def measured(context):
    be, windows = context.backend, windows_of(context)
    joined = be.asarray((np.arange(len(windows)) > 0)[None, None])
    bands = bands_for(windows.length, context.sfreq)
    seen = transform(context, windows, np.arange(len(windows))[None])
    return measure(be, bands, sections.places(context), seen, joined)


@pytest.mark.parametrize("seconds", [5, 18])
def test_powers_are_those_of_a_plain_loop(on, seconds):
    s = sim(20, 128, seconds, faults={3: "hiss"})
    with on.be.session():
        context = context_of(s, on.be)
        found, size = measured(context), float(on.be.to_host(context.samples.size).item())
    index, residual, gaps = (
        on.be.to_host(x)[0] for x in (found.graph.index, found.powers.residual, found.powers.gaps)
    )
    windows = scipy.signal.detrend(s.data.reshape(20, seconds, 128) / size)
    taper = bands_for(128, 128.0).transform[0]
    alpha = np.fft.rfft(windows * taper)[..., 8:14]
    for row, neighbors in enumerate(index):
        apart = np.linalg.norm(s.positions - s.positions[row], axis=1)
        assert apart[neighbors[:5]].max() < 1.02 * np.sort(apart)[5] and row not in neighbors
        near = alpha[neighbors[:5]]
        left = alpha[row] - np.median(near.real, axis=0) - 1j * np.median(near.imag, axis=0)
        expected = np.sum(np.abs(left) ** 2, axis=-1)
        np.testing.assert_allclose(residual[row, :, Band.ALPHA], expected, rtol=2e-3)
        expected = np.sum(np.abs(alpha[neighbors] - alpha[row]) ** 2, axis=-1).T
        np.testing.assert_allclose(gaps[row, :, :, Band.ALPHA], expected, rtol=2e-3)


def test_gaps_at_the_peaks_are_those_of_a_plain_loop_and_show_a_faint_field(on):
    s = sim(19, 128, 18)
    wave = 4 * s.data.std() * np.sin(2 * np.pi * 17.3 * np.arange(2304) / 128)
    field = np.exp(-np.linalg.norm(s.positions - s.positions[7], axis=1) / 0.035)
    spreads = []
    for gains in (field, field == 1):
        data = s.data + gains[:, None] * wave
        with on.be.session():
            context = context_of(s, on.be, data)
            found, size = measured(context), float(on.be.to_host(context.samples.size).item())
        each = found.graph.index, found.powers.peaks, found.powers.gaps
        neighbors, peaks, gaps = (on.be.to_host(x)[0, 7] for x in each)
        windows = scipy.signal.detrend(data.reshape(19, 18, 128) / size)
        x = np.fft.rfft(windows * bands_for(128, 128.0).transform[0])[..., 3:45].copy().view(float)
        left = x[7] - np.median(x[neighbors[:5]], axis=0)
        levelled = left**3 * np.minimum(np.arange(3, 45), 16).repeat(2) ** 2
        expected = [np.sum(levelled * (x[7] - x[other]), axis=-1) for other in neighbors]
        np.testing.assert_allclose(gaps[..., -1].T, expected, rtol=2e-3)
        np.testing.assert_allclose(peaks[:, -1], np.sum(levelled * left, axis=-1), rtol=2e-3)
        spreads.append(np.ptp(gaps[..., -1].sum(axis=0)) / peaks[:, -1].sum())
    assert spreads[0] == pytest.approx(np.ptp(field[neighbors]), rel=0.2)
    assert spreads[1] < spreads[0] / 10


def test_a_regression_explains_a_field_and_not_the_same_wave_on_one_electrode():
    s, be = sim(32, 128, 30), backend_of(None)
    wave = 3e-4 * np.sin(2 * np.pi * (4 + np.arange(3840) / 3840) * np.arange(3840) / 128)
    field = np.exp(-((np.linalg.norm(s.positions - s.positions[7], axis=1) / 0.04) ** 2))
    left = []
    for spread in (field, field == 1):
        with be.session():
            powers = measured(context_of(s, be, s.data + spread[:, None] * wave)).powers
        own = (x[0, 7, :, Band.THETA].sum() for x in (powers.regression_residual, powers.residual))
        left.append(np.divide(*own))
    assert left[0] < 0.1 and left[1] > 0.8


def by_loops(w, features):
    """The network for one item, node by node."""
    windows, channels, edges, neighbors = (x[0] for x in features)
    count, stretches = len(windows), edges.shape[2]
    fixed = channels @ w["channel"] + w["channel bias"]
    first = np.maximum(windows @ w["window"] + fixed[:, None], 0)
    state = np.empty((count, stretches, w["stretch"].shape[1]))
    for c, t in np.ndindex(count, stretches):
        own = first[c, np.minimum(np.arange(4 * t, 4 * t + 4), first.shape[1] - 1)]
        state[c, t] = np.r_[own.mean(axis=0), own.max(axis=0)] @ w["stretch"]
    for turn in range(network.ROUNDS):
        old, layer = state.copy(), {k[:-2]: v for k, v in w.items() if k.endswith(str(turn))}
        for c, t in np.ndindex(count, stretches):
            sent = edges[c, :, t] @ layer["edge"] + old[neighbors[c], t] @ layer["neighbor"]
            sent = np.maximum(sent + old[c, t] @ layer["own"] + layer["edge bias"], 0)
            around = old[c, [u for u in (t - 1, t + 1) if 0 <= u < stretches]].mean(axis=0)
            heard = np.r_[sent[:5].mean(axis=0), sent[:5].max(axis=0), sent.max(axis=0)]
            hidden = np.r_[old[c, t], heard, around] @ layer["nearby"]
            hidden += np.r_[old[c].mean(axis=0), old[c].max(axis=0)] @ layer["time"]
            hidden += old[:, t].mean(axis=0) @ layer["head"] + layer["bias"]
            state[c, t] += np.maximum(hidden, 0) @ layer["update"]
    context = (state @ w["context"])[:, np.arange(first.shape[1]) // 4]
    found = np.maximum(first @ w["detail"] + context + w["detail bias"], 0) @ w["output"]
    kinds = np.maximum(state @ w["sign"] + w["sign bias"], 0) @ w["kind"]
    return *np.moveaxis(found + w["output bias"], -1, 0), kinds


def test_the_forward_pass_is_that_of_plain_loops(on):
    s, host, be = sim(19, 128, 14, faults={3: "pops", 9: "loud"}), backend_of(None), on.be
    with host.session():
        features = sections.features_of_one(context_of(s, host))
    with be.session():
        found = network.forward(be, weights.weights_on(be), Features(*map(be.asarray, features)))
    for got, expected in zip(found, by_loops(weights.trained(), features), strict=True):
        np.testing.assert_allclose(be.to_host(got)[0], expected, atol=2e-3)


@pytest.mark.parametrize("seconds", [65, 127, 193, 500])
def test_every_second_of_a_long_recording_keeps_its_place(seconds):
    s = sim(16, 64, 500)
    data, times = s.data[:, : 64 * seconds].copy(), [7, seconds // 2 - 3, seconds - 9]
    for row, start in zip((2, 6, 11), times, strict=True):
        data[row, 64 * start : 64 * (start + 6)] += 1e-4 * noise(64 * 6)
    assert run(s, data).episodes == {
        row: [(start, start + 6)] for row, start in zip((2, 6, 11), times, strict=True)
    }


def provenance():
    with np.load(weights.WEIGHTS_FILE, allow_pickle=False) as stored:
        assert all(np.isfinite(own).all() for name, own in stored.items() if name != "provenance")
        return json.loads(str(stored["provenance"]))


def person(name):
    return re.sub(r"R0\d|_\d|\.\w+$", "", name.rpartition("/")[2])


def test_the_weights_are_small_and_saw_nobody_who_is_held_out():
    said = provenance()
    assert weights.WEIGHTS_FILE.stat().st_size < 1e6 and said["features"] == VERSION
    held_out = [*recordings.SETS["held-out"], *recordings.MORE["held-out"], "eeglab_data.set"]
    held_out += [name for each in subjects.CLASSES["held-out"].values() for _, name in each]
    assert len(said["data"]) > 20 and not {*map(person, said["data"])} & {*map(person, held_out)}
    card = " ".join((ROOT / "docs" / "auto.md").read_text().split())
    assert all(credit in card for credit in said["credits"])


def test_other_weights_show_in_results_and_in_cache_keys(monkeypatch):
    assert run(sim()).parameters["model"] == model_hash()
    assert "model" not in run(sim(), method="basic").parameters
    before = cache_keys.options_key({})
    monkeypatch.setattr(cache_keys, "model_hash", lambda: "another")
    assert cache_keys.options_key({}) != before


def test_training_repeats_itself(torch, tmp_path):
    for name in provenance()["data"]:
        recording(name)
    found = []
    for name in ("a.npz", "b.npz"):
        options = ("--batches", 12, "--steps", 12, "--out", tmp_path / name)
        done = python("-m", "benchmarks.training", *options)
        assert done.returncode == 0, done.stderr
        found.append(dict(np.load(tmp_path / name)))
    assert all(np.array_equal(own, found[1][name]) for name, own in found[0].items())
    assert all(found[0][name].shape == own.shape for name, own in weights.trained().items())
    assert json.loads(str(found[0]["provenance"]))["data"] == provenance()["data"]


@pytest.mark.parametrize("seed", [8, 20, 26])
def test_electrodes_that_merely_sit_close_on_a_dense_cap_are_no_bridge(seed):
    head, rng = heads.under_montage("GSN-HydroCel-256"), np.random.default_rng(seed)
    data = heads.at_rest(head, 250, 10_000, rng)
    assert gpubad.detect(data, 250, positions=head.positions).by_criterion["bridged"] == []
    apart = np.linalg.norm(head.positions[:, None] - head.positions, axis=-1) + np.eye(256)
    pair = sorted(divmod(apart.argmin(), 256))
    data[pair] = data[pair].mean(axis=0) + 0.01 * rng.normal(size=(2, 10_000))
    assert gpubad.detect(data, 250, positions=head.positions).groups["bridged"] == [pair]


def test_a_real_dense_cap():
    """MNE and PyLossless find these two bridges. C10 is off the scalp, bad segments aside."""
    path = recording("dense/biosemi128-faces.edf")
    result = gpubad.detect(path, positions=path.with_suffix(".tsv"))
    bridges = [[result.ch_names[row] for row in rows] for rows in result.groups["bridged"]]
    assert bridges == [["A11", "A12"], ["A25", "A26"]]
    assert "C10" in result.bad_names and result.ch_names.index("C10") not in result.spans


@pytest.mark.parametrize("size", [100e-6, 300e-6])
@pytest.mark.parametrize("site", ["EEG Fz", "EEG C4"])
def test_a_generalised_seizure_blames_nobody(site, size):
    recording(name := "other-systems/Subject01_1.edf")
    raw = recordings.load(name, 60)
    places, phase = np.array([own["loc"][:3] for own in raw.info["chs"]]), raw.times * 3 % 1
    wave = 0.45 * np.sin(2 * np.pi * phase) - np.exp(-(((phase - 0.1) / 0.05) ** 2))
    wave *= (raw.times > 20) & (raw.times < 35)
    field = 0.5 ** ((np.linalg.norm(places - places[raw.ch_names.index(site)], axis=1) / 0.07) ** 2)
    ictal = raw.get_data() + size * np.outer(field - np.median(field), wave)
    assert gpubad.detect(ictal, 500, positions=places).bads == []


def test_a_headset_with_two_in_contact_and_no_positions_is_unreliable():
    with np.load(recording("other-systems/headset-two-in-contact.npz")) as stored:
        result = gpubad.detect(stored["data"], 128)
    assert result.unreliable


def test_noisy_gradiometers_are_healthy():
    raw = mne.io.read_raw(recording("dense/neuromag-sample_raw.fif"))
    result = gpubad.detect(raw)
    assert {"MEG 2443", "EEG 053"} <= set(result.bad_names) and len(result.bads) <= 3
    assert not result.unreliable
