"""Data and oracles that several test modules use."""

import os
import subprocess
import sys
import warnings
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import mne
import numpy as np
import pytest

import gpubad
from benchmarks import peers
from gpubad._backend import available_backends

ROOT = Path(__file__).parents[1]
RECORDINGS = Path(os.environ.get("GPUBAD_RECORDINGS", ROOT.parent / "shared" / "recordings"))
PHYSIONET = [f"S00{s}R0{r}.edf" for s, runs in ((1, "123"), (2, "123"), (4, "124")) for r in runs]
METHODS = ("auto", "prep", "relax", "tiered", "basic")
STANDARD = next(
    n for n in ("colin27_1005", "standard_1005") if n in mne.channels.get_builtin_montages()
)
TEN_TWENTY = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()  # noqa: SIM905


def recording(name):
    if not (RECORDINGS / name).exists():
        pytest.skip(f"{name} is not in {RECORDINGS}; set GPUBAD_RECORDINGS")
    return RECORDINGS / name


def real_raw(name):
    """A shared recording with standard names and positions, and EEG channels only."""
    with quietly():
        raw = mne.io.read_raw(recording(name), preload=True)
    if name.endswith(".edf"):
        mne.datasets.eegbci.standardize(raw)
        return raw.set_montage(STANDARD)
    return raw.drop_channels(["EOG1", "EOG2"])


@cache
def _simulated(channels, sfreq, seconds, faults, seed):
    return gpubad.simulate(channels, sfreq, seconds, faults=dict(faults), seed=seed)


def sim(channels=32, sfreq=200, seconds=21, faults=(), seed=0):
    """A simulation whose data the test may change."""
    kept = _simulated(channels, sfreq, seconds, tuple(dict(faults).items()), seed)
    return gpubad.Simulation(
        kept.data.copy(), kept.sfreq, kept.positions.copy(), list(kept.ch_names), kept.faults
    )


def faulty(**size):
    return sim(faults={3: "flat", 9: "loud", 17: "hiss", 26: "disconnected"}, **size)


def run(s, data=None, **options):
    """`detect` on a simulation, or on other data for its montage."""
    return gpubad.detect(
        s.data if data is None else data, s.sfreq, **{"positions": s.positions} | options
    )


def nearest_to(s, channel, count):
    """`channel` and its nearest neighbours, `count` in all."""
    return np.argsort(np.linalg.norm(s.positions - s.positions[channel], axis=1))[:count].tolist()


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def expected_spreads(x):
    """The IQR and the MAD of each row, along a new last axis."""
    first, middle, third = np.quantile(x, [0.25, 0.5, 0.75], axis=-1, method="hazen")
    return np.stack([third - first, np.median(np.abs(x - middle[..., None]), axis=-1)], axis=-1)


def gpus():
    return [
        be for _, be in available_backends() if not isinstance(be, str) and str(be.device) != "cpu"
    ]


@contextmanager
def quietly():
    """For peers, whose warnings are not ours to fix."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def pyprep_prep(raw, seed=0):
    with quietly():
        return peers.pyprep_prep(raw, seed)


def python(*arguments, env=None, **options):
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=300,
        cwd=ROOT,
        env=os.environ | (env or {}),
        **options,
    )


def batch_items():
    """Five items of one montage, each awkward in its own way."""
    s = faulty(seconds=60)
    x = s.data.reshape(32, 5, 2400).transpose(1, 0, 2).copy()
    x[1] = sim(seconds=12).data
    x[2, 7, 5], x[2, 20] = np.nan, -x[2, 20]
    x[3, 8:] = 0
    x[4] *= 3
    return s, x


def waves(seed=0):
    """8 channels for 6 s at 100 Hz that stored fixtures were made from: no later simulation or
    random generator changes them. The second is flat."""
    steps = np.arange(600) ** 2 + 7 * seed
    x = np.sin(np.outer(np.arange(1, 9), steps) * (0.001 + seed / 1e4)) + np.sin(steps / 700)
    x[1] = 0
    return {"data": 2e-5 * x, "sfreq": 100, "ch_names": [f"E{n}" for n in range(1, 9)]}
