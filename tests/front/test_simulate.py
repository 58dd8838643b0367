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
    ],
)
def test_refusals(options):
    with pytest.raises(ValueError, match=r"must be|Unknown"):
        gpubad.simulate(**options)
