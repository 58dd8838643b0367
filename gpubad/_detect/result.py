"""The result that users hold: the engine's outcome, with saving, views and MNE helpers."""

import json
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from gpubad._common.checks import listing
from gpubad._common.errors import one_line
from gpubad._common.writing import PathLike, save_text
from gpubad._detect.belonging import reopen, source_file
from gpubad._engine.outcome import Outcome, restore
from gpubad._engine.recording import Recording
from gpubad._engine.status import judge_recording
from gpubad._input.assemble import is_path
from gpubad._input.companions import files_behind
from gpubad._report.wording import as_text, headline

# The file that was judged last, while its result lives, so that a report need not parse it again.
_last_opened: WeakKeyDictionary[Outcome, Recording] = WeakKeyDictionary()


def keep_for_report(result: Outcome, recording: Recording) -> None:
    _last_opened.clear()
    _last_opened[result] = recording


def report_html(result: Outcome, data: Any = None, repaired: Any = None) -> str:
    from gpubad._report.page import render_report

    if data is None:
        data = _last_opened.get(result)
    if data is None and (file := source_file(result)):
        data = reopen(result, file)
    return render_report(result, data, repaired)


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
        What was analysed, and how. Once stored, `source` is the file's name without its folders.
    fingerprint : list of str or None
        For each channel, a few bytes by which its samples are known again. None for data on a GPU.
    """

    #: If it was read from JSON: the folder of that file, or else the working folder.
    _stored_in: Path | None = None

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Result":
        """The inverse of `to_dict`."""
        result = cls(**restore(stored))
        result._stored_in = Path.cwd()
        if "manual_changes" in result.parameters:  # a report's page changes only the lists
            judge_recording(result)
        return result

    def save(self, path: PathLike) -> None:
        """Write `to_dict` as JSON."""
        self._write(path, json.dumps(self.to_dict(), allow_nan=False) + "\n")

    def _write(self, path: PathLike, text: str, data: Any = None) -> None:
        """Never over the recording, and for no more eyes than it is."""
        named = [data] if is_path(data) else list(getattr(data, "filenames", ()))
        save_text(path, text, files_behind([*named, self.source]))

    @classmethod
    def load(cls, path: PathLike) -> "Result":
        """Read a result saved by this or any earlier release."""
        try:
            result = cls.from_dict(json.loads(Path(path).read_bytes()))
        except ValueError as error:
            raise ValueError(f"Cannot load {path}: {one_line(error)}") from error
        result._stored_in = Path(path).absolute().parent
        return result

    def plot(self) -> Any:
        """A matplotlib figure of each channel's badness, beside a channel-by-time heat map."""
        from gpubad._report.overview import plot_result

        return plot_result(self)

    def save_report(self, path: PathLike, data: Any = None) -> None:
        """Write one self-contained HTML page.

        Traces come from `data`, which is what was judged, or else from the file that was.
        """
        self._write(path, report_html(self, data), data)

    def _repr_html_(self) -> str:
        from gpubad._report.page import render_summary

        return render_summary(self)

    def __repr__(self) -> str:
        shown = f": {listing(self.bad_names)}" if self.bads else ""
        return f"<Result: {headline(self)}{shown}>"

    def __str__(self) -> str:
        return as_text(self)
