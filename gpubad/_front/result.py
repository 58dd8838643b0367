"""The result that users hold: the engine's outcome, with saving, views and MNE helpers."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from gpubad._common.checks import listing
from gpubad._common.errors import one_line
from gpubad._common.spans import times_in_words
from gpubad._common.writing import PathLike, write_whole
from gpubad._engine.outcome import Outcome, restore

_NEAR_MISS = 0.8


class Result(Outcome):
    """What `gpubad.detect` found. Channels are rows of the input as given; times are seconds.

    Attributes
    ----------
    bads, bad_names : list
        The bad channels, sorted by row.
    by_criterion : dict
        The rows that each criterion flagged, and "manual".
    reasons : dict
        For each bad row, why, in words.
    badness : ndarray (channels,)
        The strongest evidence against each channel; 1 is the threshold.
    scores : dict of ndarray (channels,)
    window_scores : dict of ndarray (channels, windows)
        A channel that took no part holds a neutral value: 1 for correlations, otherwise 0.
    window_times : dict of ndarray (windows, 2)
        Where each column of `window_scores` starts and stops.
    spans : dict
        For channels that are bad only at times, the (start, stop) of those times.
    episodes : dict
        The (start, stop) of the times at which a channel was unusable, for every judged channel
        that has any, bad or not. A channel that is bad throughout has the whole recording.
    bad_segments : list
        The (start, stop) of stretches that were left out because the whole head is bad.
    groups : dict
        For each criterion, the channels that share one fault: a bridge, a swap, a patch of the cap
        or a connector.
    over_cap, must_drop : list
        Rows that `relax` found but may not report, and rows that `tiered` always drops.
    left_out : dict
        Rows that were not judged, and why.
    skipped : dict
        Criteria that could not run, or not on everything, and why.
    clustering : dict or None
    status : str
        "ok", "warning" or "exclude".
    unreliable, notes : list of str
        Why the result cannot be trusted, if so, and other remarks.
    ch_names, ch_types, positions, sfreq, n_samples, source, parameters, package_version
        What was analysed, and how.
    """

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Result":
        """The inverse of `to_dict`."""
        return cls(**restore(stored))

    def save(self, path: PathLike) -> None:
        """Write `to_dict` as JSON."""
        write_whole(path, json.dumps(self.to_dict(), allow_nan=False) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> "Result":
        """Read a result saved by this or any earlier release."""
        try:
            return cls.from_dict(json.loads(Path(path).read_bytes()))
        except ValueError as error:
            raise ValueError(f"Cannot load {path}: {one_line(error)}") from error

    def plot(self) -> Any:
        """A matplotlib figure of each channel's badness, beside a channel-by-time heat map."""
        from gpubad._front.plots import plot_result

        return plot_result(self)

    def save_report(self, path: PathLike, data: Any = None) -> None:
        """Write one self-contained HTML page.

        Traces come from `data`, which is what was judged, or else from the file that was.
        """
        from gpubad._front.report import render_report

        write_whole(path, render_report(self, data))

    def _repr_html_(self) -> str:
        from gpubad._front.report import render_summary

        return render_summary(self)

    def _headline(self) -> str:
        judged = len(self.ch_names) - len(self.left_out.keys() - self.bads)
        trust = ", UNRELIABLE" if self.unreliable else ""
        wanted = [criterion["name"] for criterion in self.parameters.get("criteria", [])]
        idle = [name for name in wanted if name in self.skipped and name not in self.by_criterion]
        most = f"; {len(idle)} of {len(wanted)} criteria could not run" * (
            2 * len(idle) > len(wanted)
        )
        return (
            f"{len(self.bads)} of {judged} channels bad "
            f"(method {self.parameters['method']}, status {self.status}{trust}{most})"
        )

    def _criteria_of(self, row: int) -> list[str]:
        return [name for name, rows in self.by_criterion.items() if row in rows]

    def _near_misses(self) -> list[int]:
        ranked = np.argsort(-self.badness, kind="stable").tolist()
        return [row for row in ranked if _NEAR_MISS <= self.badness[row] < 1][:8]

    def _remarks(self) -> list[tuple[str, str]]:
        """Everything but the bad channels, as (heading, text)."""
        names = self.ch_names
        remarks = [("Unreliable", why) for why in self.unreliable]
        if self.over_cap:
            remarks.append(("Over the cap", ", ".join(names[row] for row in self.over_cap)))
        near = ", ".join(f"{names[row]} ({self.badness[row]:.2f})" for row in self._near_misses())
        remarks += [("Near misses", near)] if near else []
        passing = [
            row for row in self.episodes if row not in self.bads and row not in self.over_cap
        ]
        passing.sort(key=lambda row: -float(np.diff(self.episodes[row]).sum()))
        times = (f"{names[row]} ({times_in_words(self.episodes[row], 1)})" for row in passing)
        remarks += [("Episodes in good channels", listing(times, 4))] if passing else []
        if self.clustering and self.clustering["warning"]:
            remarks.append(("Clustering", self.clustering["warning"]))
        if self.bad_segments:
            lost = sum(stop - start for start, stop in self.bad_segments)
            remarks.append(
                ("Bad segments", f"{len(self.bad_segments)} left out, {lost:.1f} s in all")
            )
        for why in dict.fromkeys(self.left_out.values()):
            same = [names[row] for row, own in self.left_out.items() if own == why]
            remarks.append(("Left out", f"{listing(same, 8)} ({why})"))
        for why in dict.fromkeys(self.skipped.values()):
            same = [name for name, own in self.skipped.items() if own == why]
            remarks.append(("Skipped", f"{', '.join(same)}: {why}"))
        return remarks + [("Note", note) for note in self.notes]

    def __repr__(self) -> str:
        shown = f": {listing(self.bad_names)}" if self.bads else ""
        return f"<Result: {self._headline()}{shown}>"

    def __str__(self) -> str:
        width = max(map(len, self.bad_names), default=0)
        lines = [f"{self.source}: {self._headline()}" if self.source else self._headline()]
        for row in self.bads:
            found = ", ".join(self._criteria_of(row))
            lines.append(
                f"  {self.ch_names[row]:<{width}}  [{found}] {'; '.join(self.reasons[row])}"
            )
        lines += [f"{heading}: {text}" for heading, text in self._remarks()]
        # Names come from files, and must not steer the terminal.
        return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)
