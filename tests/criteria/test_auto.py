"""`auto` on faults that are planted here, independently of the simulator's own."""

import mne
import numpy as np
import pytest
import scipy.signal
from support import PHYSIONET, TEN_TWENTY, faulty, nearest_to, noise, real_raw, recording, run, sim

import gpubad


def every(t, period, length):
    return (t + 1) % period < length


FAULTS = {
    "flat": lambda x, t: x * 0 + 1e-3,
    "dead": lambda x, t: noise(len(x)) * x.std() * 0.01,
    "loud": lambda x, t: x * 4,
    "weak": lambda x, t: x * 0.2,
    "hiss": lambda x, t: x + noise(len(x), seed=len(x)) * 1.5 * x.std(),
    "mains": lambda x, t: x + 3 * x.std() * np.sin(2 * np.pi * 60 * t),
    "drift": lambda x, t: x + 12 * x.std() * np.sin(2 * np.pi * 0.11 * t),
    "pops": lambda x, t: x + 10 * x.std() * np.exp(-((t + 1.4) % 4.3) / 0.1),
    "dropout": lambda x, t: np.where(every(t, 7, 0.6), 0, x),
    "clipped": lambda x, t: np.clip(x, -x.std(), x.std()),
    "disconnected": lambda x, t: x[::-1],
    "inverted": lambda x, t: -x,
    "intermittent": lambda x, t: x + every(t, 10, 3) * np.roll(x, len(x) // 3) * 4,
}


def spoil(data, sfreq, row, kind):
    data[row] = FAULTS[kind](data[row].copy(), np.arange(data.shape[1]) / sfreq)


def named(result):
    return {row: name for name, rows in result.by_criterion.items() for row in rows}


def test_every_fault_is_named_on_every_backend(on):
    s = sim(96, 200, 30)
    expected = dict(zip(range(2, 54, 4), FAULTS, strict=True))
    for row, kind in expected.items():
        spoil(s.data, s.sfreq, row, kind)
    s.data[[60, 75]] = s.data[[75, 60]]
    bridge = sorted(nearest_to(s, 80, 2))
    s.data[bridge] = s.data[bridge].mean(axis=0) + noise(2, 6000) * 1e-7
    result = run(s, on(s.data))
    (dropped,) = set(bridge) & set(result.bads)
    assert named(result) == expected | {60: "swapped", 75: "swapped", dropped: "bridged"}
    assert result.groups == {"swapped": [[60, 75]], "bridged": [bridge]}
    assert "swapped with 75" in result.reasons[60][0]
    assert np.flatnonzero(result.badness >= 1).tolist() == result.bads


@pytest.mark.parametrize("kind", FAULTS)
@pytest.mark.parametrize("setting", ["as recorded", "average", "Cz", "no positions", "epochs"])
def test_real_recording(kind, setting):
    raw = real_raw("S001R01.edf").crop(0, 60, include_tmax=False)
    data, row = raw.get_data(), raw.ch_names.index("P5")
    data -= {"average": data.mean(axis=0), "Cz": data[raw.ch_names.index("Cz")].copy()}.get(
        setting, 0
    )
    spoil(data, 160, row, kind)
    if setting == "epochs":
        data = data.reshape(64, 30, 320).transpose(1, 0, 2)
    names = None if setting == "no positions" else raw.ch_names
    result = gpubad.detect(data, 160, ch_names=names, reference="Cz" if setting == "Cz" else None)
    assert named(result) == {row: kind}


def test_untouched_recordings_get_few_flags():
    counts = [len(gpubad.detect(recording(name)).bads) for name in PHYSIONET]
    assert np.median(counts) <= 3 and max(counts) <= 4
    assert gpubad.detect(recording("eeglab_data.set")).bads == []


@pytest.mark.parametrize("channels", [8, 19, 512])
def test_any_density(channels):
    s = sim(channels)
    assert run(s).bads == []
    spoil(s.data, s.sfreq, 1, "loud")
    spoil(s.data, s.sfreq, 5, "hiss")
    assert named(run(s)) == named(run(s, positions=None)) == {1: "loud", 5: "hiss"}


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("what", ["blinks", "alpha", "muscle", "beside the reference"])
def test_physiology_is_spared(what, sparse):
    raw = real_raw("S001R02.edf").crop(0, 59)
    raw = raw.pick(TEN_TWENTY) if sparse else raw
    data, t = raw.get_data(), raw.times
    where = {channel["ch_name"]: channel["loc"][:3] for channel in raw.info["chs"]}

    def around(*names, width):
        return sum(
            np.exp(-np.sum((np.array(list(where.values())) - where[n]) ** 2, axis=1) / width**2)
            for n in names
        )[:, None]

    if what == "blinks":
        data += around("Fp1", "Fp2", width=0.05) * 3e-4 * np.exp(-(((t % 2.7 - 1) / 0.08) ** 2))
    elif what == "alpha":
        data += around("O1", "O2", width=0.035) * 1.5e-4 * np.sin(2 * np.pi * 10.3 * t)
    elif what == "muscle":
        for seed, name in enumerate(("T7", "T8")):
            emg = scipy.signal.lfilter(
                *scipy.signal.butter(2, 25, "high", fs=160), noise(len(t), seed=seed)
            )
            data += around(name, width=0.03) * 6e-5 * emg * every(t, 5.3, 1.7)
    else:
        data -= 0.8 * data[raw.ch_names.index("Pz")] + 0.2 * data[raw.ch_names.index("Cz")]
    assert gpubad.detect(data, 160, ch_names=raw.ch_names).bad_names == []


def test_spans_of_an_intermittent_channel():
    s = sim(seconds=30)
    s.data[4, 1000:1400] = s.data[4, 3000:3200] = 0
    s.data[9] *= 5
    assert run(s).spans == {4: [(5.0, 7.0), (15.0, 16.0)]}


def test_sensitivity_and_near_misses():
    s = sim(64)
    s.data[10] *= 1.9
    s.data[30] *= 3
    usual = run(s)
    assert (
        usual.bads == [30]
        and np.argsort(-usual.badness)[1] == 10
        and "Near misses: 10" in str(usual)
    )
    assert run(s, sensitivity=1.3).bads == [10, 30]
    assert run(s, sensitivity=0.5).bads == []
    with pytest.raises(ValueError, match="belongs to method='auto'"):
        run(s, method="prep", sensitivity=2)


@pytest.mark.parametrize("kind", ["flat", "dead", "loud", "hiss"])
def test_real_meg(kind):
    raw = mne.io.read_raw(recording("kit157.sqd"), preload=True)
    before = gpubad.detect(raw).bads
    spoil(raw._data, 1000, 30, kind)
    assert set(gpubad.detect(raw).bads) - set(before) == {30} and len(before) <= 3


def test_meg_polarity_may_turn_between_sensors():
    s = faulty(channels=64)
    data = s.data * 1e-8 * np.sign(noise(64, 1))
    assert run(s, data, units="T").bads == s.bads


def test_a_cluster_of_faults_does_not_hide():
    s = sim(64)
    cluster = sorted(nearest_to(s, 10, 4))
    s.data[cluster] += noise(4, s.data.shape[1]) * 8e-5
    assert run(s).bads == cluster
