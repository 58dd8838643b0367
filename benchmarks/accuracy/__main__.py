"""Prints the tables of docs/accuracy.md. The first run asks the peers, and takes about an hour."""

import argparse
import warnings
from collections import Counter, defaultdict

import mne
import numpy as np

from benchmarks.accuracy import cases
from benchmarks.accuracy.detectors import PEERS, PRESETS, flag_all
from benchmarks.common import print_table

DETECTORS = (*PRESETS, *PEERS)


def scores(found: int, missed: int, false: int) -> tuple[float, float, float]:
    """Precision, recall and F1."""
    return (
        found / max(found + false, 1),
        found / max(found + missed, 1),
        2 * found / max(2 * found + missed + false, 1),
    )


def run_set(title: str, untouched: dict[str, list[int]]) -> None:
    tally: dict[str, dict[str, np.ndarray]] = defaultdict(
        lambda: defaultdict(lambda: np.zeros(3, int))
    )
    crashes: Counter[str] = Counter()
    for name in cases.SETS[title]:
        raw = cases.load(name)
        before = flag_all(raw)
        untouched[name] = [len(before[detector] or ()) for detector in DETECTORS]
        votes = Counter(row for peer in PEERS for row in before[peer] or ())
        excused = {row for row, count in votes.items() if count >= 2}
        for case in cases.inject(name, raw, excused):
            spoiled = set().union(*case.faults)
            for detector, flagged in flag_all(case.raw).items():
                if flagged is None:
                    crashes[detector] += 1
                    continue
                found = sum(bool(fault & flagged) for fault in case.faults)
                counts = (found, len(case.faults) - found, len(flagged - spoiled - excused))
                tally[case.kind][detector] += counts
                tally["all"][detector] += counts
    overall = tally.pop("all")
    print(f"\n### {title}: {overall['auto'][:2].sum()} faults\n")
    print_table(
        ["Detector", "Precision", "Recall", "F1", "Runs that raised"],
        [
            [name, *(f"{v:.3f}" for v in scores(*overall[name])), crashes[name]]
            for name in DETECTORS
        ],
    )
    print_table(
        ["Precision / recall / F1, %", *DETECTORS],
        [
            [
                kind,
                *(
                    "/".join(f"{100 * v:.0f}" for v in scores(*own[name]))
                    if name in own
                    else "raised"
                    for name in DETECTORS
                ),
            ]
            for kind, own in tally.items()
        ],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set", choices=list(cases.SETS), action="append", help="default: all")
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    untouched: dict[str, list[int]] = {}
    for title in parser.parse_args().set or cases.SETS:
        run_set(title, untouched)
    print("\n### Channels flagged in untouched recordings\n")
    rows = [[name, *counts] for name, counts in untouched.items()]
    physionet = [counts for name, counts in untouched.items() if name.startswith("S0")]
    rows += (
        [["Median of the 64-channel ones", *(f"{v:g}" for v in np.median(physionet, axis=0))]]
        if physionet
        else []
    )
    print_table(["Recording", *DETECTORS], rows)


if __name__ == "__main__":
    main()
