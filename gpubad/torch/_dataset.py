"""A dataset that judges each recording once, and its collate function."""

import atexit
import bisect
import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock

from gpubad._backend import to_numpy
from gpubad._common.checks import check_positive
from gpubad._common.writing import PathLike
from gpubad._detect.detect import detect
from gpubad._detect.fingerprint import file_fingerprint, options_fingerprint
from gpubad._detect.result import Result
from gpubad._engine.budget import pieces
from gpubad._engine.recording import Recording
from gpubad._input.assemble import is_path, load_recording
from gpubad._input.description import Description


class BadChannelDataset(torch.utils.data.Dataset):
    """Yields ``(data, mask, *labels)``, and detects once for each recording across all workers.

    Parameters
    ----------
    recordings : sequence or map-style dataset
        Each item is a continuous recording that `gpubad.detect` takes, or a tuple of one and
        its labels.
    sfreq : float
        For arrays.
    window_seconds : float
        Yield consecutive windows of this length, each with its recording's mask.
    cache_dir : path
        Keep the results there, for later runs. A result is reused only for the same data and
        options. By default they last as long as this process.
    **options
        For `gpubad.detect`.
    """

    def __init__(
        self,
        recordings: Any,
        sfreq: float | None = None,
        *,
        window_seconds: float | None = None,
        cache_dir: PathLike | None = None,
        **options: Any,
    ) -> None:
        self.recordings = recordings
        self.options: dict[str, Any] = {"sfreq": sfreq, "progress": False} | options
        self._lasting = cache_dir is not None
        self._folder = Path(_temporary_folder() if cache_dir is None else cache_dir)
        self._folder.mkdir(parents=True, exist_ok=True)
        self._masks: dict[int, np.ndarray] = {}
        self._opened: tuple[int, Any, Recording, tuple[Any, ...]] | None = None
        self._window_seconds = window_seconds
        counts = [1] * len(recordings)
        if window_seconds is not None:
            check_positive("window_seconds", window_seconds)
            opened = (self._open(index)[1] for index in range(len(recordings)))
            counts = [recording.source.shape[2] // self._length(recording) for recording in opened]
        self._firsts = np.r_[0, np.cumsum(counts)].astype(int).tolist()

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_opened": None}

    def __len__(self) -> int:
        return int(self._firsts[-1])

    def __getitem__(self, item: int) -> tuple[Any, ...]:
        item = range(len(self))[item]
        index = bisect.bisect_right(self._firsts, item) - 1
        _, recording, labels = self._open(index)
        rows = np.arange(len(recording.ch_names))
        if index not in self._masks:
            self._masks[index] = np.isin(rows, self.result(index).bads)
        length = self._length(recording)
        start = (item - self._firsts[index]) * length
        samples = to_numpy(recording.source.read(rows, start, start + length))[0]
        return (
            torch.from_numpy(samples.astype(np.float32)),
            torch.tensor(self._masks[index]),
            *labels,
        )

    def result(self, index: int) -> Result:
        """The result for recording `index`, from the cache if it is there."""
        data, recording, _ = self._open(index)
        path = (
            self._folder / f"{self._content_key(data, recording) if self._lasting else index}.json"
        )
        with FileLock(path.with_suffix(".lock")):
            if path.exists():
                return Result.load(path)
            result = detect(data, **self.options)
            result.save(path)
        return result

    def _open(self, index: int) -> tuple[Any, Recording, tuple[Any, ...]]:
        if self._opened is None or self._opened[0] != index:
            item = self.recordings[index]
            data, *labels = item if isinstance(item, tuple) else (item,)
            recording = load_recording(data, Description.from_options(self.options))
            self._opened = (index, data, recording, tuple(labels))
        return self._opened[1:]

    def _length(self, recording: Recording) -> int:
        seconds = self._window_seconds
        return (
            recording.source.shape[2]
            if seconds is None
            else max(1, round(seconds * recording.sfreq))
        )

    def _content_key(self, data: Any, recording: Recording) -> str:
        described = {
            key: value for key, value in vars(recording).items() if key not in ("source", "inst")
        }
        digest = hashlib.sha256(
            options_fingerprint(self.options | {"recording": described}).encode()
        )
        if is_path(data):
            digest.update(json.dumps(file_fingerprint(Path(data))).encode())
            return digest.hexdigest()
        rows = np.arange(len(recording.ch_names))
        for part in pieces(0, recording.source.shape[2], (1 << 22) // len(rows)):
            digest.update(to_numpy(recording.source.read(rows, part.start, part.stop)).tobytes())
        return digest.hexdigest()


def _temporary_folder() -> str:
    folder, owner = tempfile.mkdtemp(prefix="gpubad-"), os.getpid()

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:  # not in a forked worker
            shutil.rmtree(folder, ignore_errors=True)

    return folder


def collate(items: Sequence[tuple[Any, ...]]) -> tuple[Any, ...]:
    """Stack ``(data, mask, *labels)`` items. Missing channels are added as zeros, marked bad."""
    lengths = {data.shape[-1] for data, *_ in items}
    if len(lengths) > 1:
        raise ValueError(
            f"The items have from {min(lengths)} to {max(lengths)} samples. Give the dataset "
            "window_seconds=, and recordings of one sampling rate."
        )
    channels, pad = max(len(data) for data, *_ in items), torch.nn.functional.pad
    padded = [
        (
            pad(data, (0, 0, 0, channels - len(data))),
            pad(mask, (0, channels - len(mask)), value=True),
            *labels,
        )
        for data, mask, *labels in items
    ]
    return tuple(torch.utils.data.default_collate(padded))
