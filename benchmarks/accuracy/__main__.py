"""Prints the tables of docs/accuracy.md. The first run asks the peers, which is slow."""

import argparse
import warnings
from collections import defaultdict

import mne
import numpy as np

import gpubad
from benchmarks import recordings
from benchmarks.accuracy import cases, unknown, untouched
from benchmarks.accuracy.detectors import RIVALS, already_bad, rival_flags
from benchmarks.common import print_table

_SECONDS = 60
_SEEDS = 3
# The peers take seconds for each copy, so they see the first four rows, and one copy in three.
_PEER_ROWS, _PEER_STEP = list(cases.ROWS)[:4], 3

Tally = dict[tuple[str, ...], np.ndarray]


def f1(counts: np.ndarray) -> str:
    found, missed, false = counts
    return f"{2 * found / (2 * found + missed + false):.3f}" if counts.any() else ""


def score(number: int, name: str, with_peers: bool, tally: Tally) -> None:
    raw = recordings.load(name, _SECONDS)
    excused, own = already_bad(raw), set(gpubad.detect(raw).bads)
    for seed in range(_SEEDS):
        for index, case in enumerate(cases.inject(name, raw, excused, seed)):
            flagged = set(gpubad.detect(case.raw).bads)
            tally[case.row, "strict"] += cases.count(case, flagged, excused)
            tally[case.row, "new"] += cases.count(case, flagged, excused | own)
            tally[case.row, case.kind] += cases.count(case, flagged, excused | own)
            sampled = not seed and case.row in _PEER_ROWS and (index + number) % _PEER_STEP == 0
            if with_peers and sampled:
                before = rival_flags(raw, RIVALS)
                for rival, after in rival_flags(case.raw, RIVALS).items():
                    tally[case.row, "rival", rival] += cases.count(
                        case, after, excused | before[rival]
                    )


def report(title: str, with_peers: bool) -> None:
    tally: Tally = defaultdict(lambda: np.zeros(3, int))
    for number, name in enumerate(recordings.SETS[title], start=1):
        score(number, name, with_peers, tally)
    print(f"\n### {title}\n")
    print_table(
        ["How the cap fails", "Found", "Missed", "False", "F1", "Strict F1"],
        [
            [words, *tally[row, "new"], f1(tally[row, "new"]), f1(tally[row, "strict"])]
            for row, words in cases.ROWS.items()
        ],
    )
    print_table(
        ["F1", *cases.ROWS],
        [[kind, *(f1(tally[row, kind]) for row in cases.ROWS)] for kind in cases.KINDS],
    )
    if with_peers:
        print_table(
            ["F1", *RIVALS],
            [
                [cases.ROWS[row], *(f1(tally[row, "rival", rival]) for rival in RIVALS)]
                for row in _PEER_ROWS
            ],
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set", choices=[*recordings.SETS, "untouched"], action="append")
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    for title in parser.parse_args().set or [*recordings.SETS, "untouched"]:
        if title == "untouched":
            untouched.report()
            unknown.report_seizures()
        else:
            report(title, with_peers=title == "held-out")
            unknown.report(title)


if __name__ == "__main__":
    main()
