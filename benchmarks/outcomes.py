"""What the plain repair does to an analysis, beside PREP and autoreject.

    python -m benchmarks.outcomes [--set tuning] [--seed N] [--no-autoreject]

Each analysis is run on the untouched recording too, which is the truth.
"""

import argparse
import warnings
import zlib
from collections.abc import Callable, Iterator

import mne
import numpy as np
from autoreject import AutoReject
from pyprep import NoisyChannels
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import RepeatedStratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline

import gpubad
from benchmarks import recordings
from benchmarks.common import print_table
from gpubad._simulate.faults import plant

_KINDS = ("flat", "hiss", "mains", "loud", "disconnected", "pops", "dropouts", "drift", "inverted")
_ERP_COPIES, _ALPHA_COPIES, _EPOCH_SECONDS = 60, 6, 2
# The seeds of the tuning set end here.
_HELD_OUT_SEED = 1000

Raw = mne.io.BaseRaw
Repair = Callable[[Raw], Raw]


def by_gpubad(raw: Raw) -> Raw:
    """What it drops or leaves marked gets splines, as a user who needs all channels would do."""
    clean, full = gpubad.repair(raw), raw.copy()
    full[clean.ch_names] = clean.get_data()
    full.info["bads"] = [*clean.info["bads"], *sorted({*raw.ch_names} - {*clean.ch_names})]
    return full.interpolate_bads()


def by_prep(raw: Raw) -> Raw:
    noisy, marked = NoisyChannels(raw.copy(), random_state=0), raw.copy()
    noisy.find_all_bads()
    marked.info["bads"] = [str(name) for name in noisy.get_bads()]
    return marked.interpolate_bads()


def autoreject_samples(raw: Raw) -> np.ndarray:
    """Of whole epochs. None is dropped, so that all are compared."""
    options = {"preload": True, "reject_by_annotation": False}
    epochs = mne.make_fixed_length_epochs(raw, _EPOCH_SECONDS, **options)
    fitted = AutoReject(consensus=[1.0], cv=5, random_state=0, verbose=False).fit(epochs)
    log = fitted.get_reject_log(epochs)
    log.bad_epochs[:] = False
    return np.hstack(fitted.transform(epochs, reject_log=log).get_data())


def by_autoreject(raw: Raw) -> Raw:
    """It expects a high-pass filter."""
    passed = raw.copy().filter(0.5, None)
    samples = autoreject_samples(passed)
    passed[:, : samples.shape[1]] = samples
    return passed


def _load(name: str) -> Raw:
    events = mne.io.read_raw(recordings.RECORDINGS / name).annotations
    notes = mne.Annotations(events.onset, 0.0, events.description)
    return recordings.load(name).set_annotations(notes)


def spoiled(raw: Raw, count: int, rng: np.random.Generator) -> tuple[Raw, np.ndarray]:
    """A copy with faults of any severity in healthy channels: half of them throughout, and the
    others for 10 to 60% of the time. Also their rows."""
    copy, total = raw.copy(), raw.n_times
    data, found = copy.get_data(), gpubad.detect(raw)
    taken = [*found.bads, *(row for rows in found.groups.get("bridged", []) for row in rows)]
    rows = rng.choice(np.setdiff1d(range(len(data)), taken), count, replace=False)
    for row, kind in zip(rows, rng.permutation(_KINDS), strict=False):
        length = total if rng.random() < 0.5 else round(rng.uniform(0.1, 0.6) * total)
        start = rng.integers(total - length + 1)
        plant(data[:, start : start + length], raw.info["sfreq"], kind, [row], rng.random(), rng)
    copy[:] = data
    return copy, rows


def _epochs(raw: Raw, band: tuple[float, float], names: list[str], *times: float) -> mne.Epochs:
    events, _ = mne.events_from_annotations(raw, {own: n + 1 for n, own in enumerate(names)})
    passed = raw.copy().filter(*band)
    return mne.Epochs(passed, events, None, *times, None, preload=True, reject_by_annotation=False)


def erp(raw: Raw) -> np.ndarray:
    """In µV."""
    evoked = _epochs(raw, (1, 30), ["square"], -0.2, 0.8).average().apply_baseline((None, 0))
    return np.asarray(evoked.data * 1e6)


def alpha(raw: Raw) -> np.ndarray:
    """Each channel's power in dB, down to that of a flat one."""
    sfreq = raw.info["sfreq"]
    density, _ = mne.time_frequency.psd_array_welch(raw.get_data(), sfreq, 8, 13, round(2 * sfreq))
    return np.asarray(10 * np.log10(np.maximum(density.mean(axis=1), 1e-15)))


def decoding(raw: Raw) -> float:
    """The percentage of left and right hands that CSP and LDA tell apart."""
    epochs = _epochs(raw, (7, 30), ["T1", "T2"], 0.5, 3.5)
    model = make_pipeline(mne.decoding.CSP(4, reg=0.05, log=True), LinearDiscriminantAnalysis())
    folds = RepeatedStratifiedKFold(n_splits=5, n_repeats=4, random_state=0)
    return 100 * cross_val_score(model, epochs.get_data(), epochs.events[:, 2], cv=folds).mean()


def rows(names: list[str], seed: int, repairs: list[Repair]) -> Iterator[tuple[str, list]]:
    """Each measure, with its value for each case and repair."""
    truth, rng = _load("eeglab_data.set"), np.random.default_rng(seed)
    copies = [spoiled(truth, 4, rng)[0] for _ in range(_ERP_COPIES)]
    errors = [[np.std(erp(repair(copy)) - erp(truth)) for repair in repairs] for copy in copies]
    yield "ERP error in µV, with 4 faulty channels", errors

    errors, changes, scores = [], [], []
    for name in names:
        truth, rng = _load(name), np.random.default_rng([seed, zlib.crc32(name.encode())])
        for _ in range(_ALPHA_COPIES):
            copy, faulty = spoiled(truth, 6, rng)
            errors.append(
                [np.abs(alpha(own(copy)) - alpha(truth))[faulty].mean() for own in repairs]
            )
        untouched = [repair(truth) for repair in repairs]
        changes.append([np.abs(alpha(own) - alpha(truth)).mean() for own in untouched])
        scores += (
            [[decoding(own) for own in untouched]] if "T1" in truth.annotations.description else []
        )
    yield "Alpha power error in dB, in 6 faulty channels", errors
    yield "Alpha change in untouched data, dB", changes
    yield "CSP decoding of untouched data, %", scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set", choices=list(recordings.SETS), default="held-out")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--autoreject", action=argparse.BooleanOptionalAction, default=True)
    args = parser.parse_args()
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    repairs = {"No repair": Raw.copy, "PREP and splines": by_prep}
    repairs |= {"autoreject": by_autoreject} if args.autoreject else {}
    repairs |= {"`repair`": by_gpubad}
    names = [name for name in recordings.SETS[args.set] if name.startswith("S0")]
    seed = args.seed + _HELD_OUT_SEED * (args.set == "held-out")
    table = []
    for what, values in rows(names, seed, list(repairs.values())):
        errors = np.std(values, axis=0, ddof=1) / len(values) ** 0.5
        cells = zip(np.mean(values, axis=0), errors, strict=True)
        table.append([what, len(values), *(f"{mean:.2f} ± {error:.2f}" for mean, error in cells)])
    print_table(["Mean and its standard error", "Cases", *repairs], table)


if __name__ == "__main__":
    main()
