"""The simulator."""

import numpy as np
import pytest
import scipy.signal
from support import sim

import gpubad
from gpubad._simulate.faults import KINDS


def test_it_looks_like_eeg():
    s = sim(64, seconds=60)
    freqs, power = scipy.signal.welch(s.data, s.sfreq, nperseg=200)
    front, back = s.positions[:, 1].argmax(), s.positions[:, 1].argmin()
    assert 5e-6 < np.median(s.data.std(axis=1)) < 5e-5 and s.data[front].max() > 1.2e-4
    assert freqs[6 + power[back, 6:].argmax()] == 10 and np.median(power[:, 4] / power[:, 30]) > 5


@pytest.mark.parametrize("kind", KINDS)
def test_only_the_listed_channels_differ_from_the_healthy_recording(kind):
    spoiled = sim(faults={7: kind})
    assert np.flatnonzero((spoiled.data != sim().data).any(axis=1)).tolist() == spoiled.bads
    assert len(spoiled.bads) == (2 if kind == "swapped" else 1)


@pytest.mark.parametrize(
    "options",
    [
        {"n_channels": 10**6},
        {"duration": 1e12},
        {"faults": ["noisy"]},
        {"faults": {99: "flat"}},
        {"severity": 2},
        {"during": (50, 70)},
        {"cap_fault": "wet"},
        {"faults": {(1, 2): "swapped"}},
    ],
)
def test_refusals(options):
    with pytest.raises(ValueError, match=r"must be|Unknown"):
        gpubad.simulate(**options)


def test_groups_times_and_references():
    options = {"n_channels": 16, "sfreq": 128, "duration": 10}
    healthy = gpubad.simulate(**options, faults=()).data
    s = gpubad.simulate(**options, faults={range(4, 8): "floating"}, during=(6, 10))
    changed = s.data != healthy
    assert s.bads == [4, 5, 6, 7] and changed[4:8, 768:].all() and changed.sum() == 4 * 512
    assert np.corrcoef(s.data[4:8, 768:]).min() > 0.9
    s = gpubad.simulate(**options, faults={3: "flat"}, average_reference=True)
    assert np.abs(s.data.mean(axis=0)).max() < 1e-18 and s.data[3].std() > 1e-6


@pytest.mark.parametrize("cap_fault", ["shuffled", "exchanged", "loose_reference"])
def test_faults_of_the_whole_cap(cap_fault):
    s = gpubad.simulate(64, 128, 20, faults=(), cap_fault=cap_fault)
    assert gpubad.detect(s.data, 128, positions=s.positions).unreliable
