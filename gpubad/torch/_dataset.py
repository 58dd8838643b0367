"""A dataset that judges each recording once, and its collate function."""

import atexit
import bisect
import hashlib
import json
import os
import shutil
import tempfile
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock

from gpubad._backend import to_numpy
from gpubad._common.checks import check_positive
from gpubad._common.drafts import clear_abandoned_drafts
from gpubad._common.spans import in_samples, pieces
from gpubad._common.writing import PathLike, drafts_beside
from gpubad._detect.cache_keys import files_key, options_key
from gpubad._detect.detect import detect
from gpubad._detect.result import Result
from gpubad._engine.recording import Recording
from gpubad._input.assemble import is_path, load_recording
from gpubad._input.companions import files_of, input_files
from gpubad._input.description import Description
from gpubad.torch._rows import Rows

# Headers are cheap to keep, and hold no file open. A mapped copy holds one descriptor.
_MOST_HEADERS, _MOST_MAPPED = 1024, 128
_CHUNK = 1 << 22


@dataclass
class _Opened:
    data: Any
    recording: Recording
    labels: tuple[Any, ...]
    #: (channels, samples) in float32.
    mapped: np.ndarray | None = None
    #: For each row of an item the recording's, or -1.
    rows: np.ndarray | None = None

    @property
    def in_memory(self) -> bool:
        return self.recording.source.array is not None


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
    per_window : bool
        Give each window its own mask instead: the channels that are bad throughout, and those
        with an episode in that window. It comes from the whole recording's result.
    cache_dir : path
        Keep the results there, for later runs. A result is reused only for the same data and
        options. By default they last as long as this process.
    cache_samples : bool
        Also keep a float32 copy of each file's samples there, and map it into memory. It is
        several times faster to read than the file.
    channels : sequence of str
        Every item has these rows, in this order, matched by site however a file spells it. What a
        recording lacks is zeros, and marked in the mask. By default the rows are all channels of
        all recordings, if those are much the same. A recording is judged with all its channels.
    **options
        For `gpubad.detect`.

    Attributes
    ----------
    positions : ndarray (channels, 3)
        Of an item's rows, for `BadChannelRepair`; NaN where unknown.
    """

    def __init__(
        self,
        recordings: Any,
        sfreq: float | None = None,
        *,
        window_seconds: float | None = None,
        cache_dir: PathLike | None = None,
        per_window: bool = False,
        cache_samples: bool = False,
        channels: Sequence[str] | None = None,
        **options: Any,
    ) -> None:
        self.recordings = recordings
        self.options: dict[str, Any] = {"sfreq": sfreq, "progress": False} | options
        self._lasting = cache_dir is not None
        self._folder = Path(_temporary_folder() if cache_dir is None else cache_dir)
        self._folder.mkdir(parents=True, exist_ok=True)
        self._per_window, self._cache_samples = per_window, cache_samples
        self._masks: dict[int, np.ndarray] = {}
        self._opened: OrderedDict[int, _Opened] = OrderedDict()
        self._in_memory = -1
        self._window_seconds = window_seconds
        if per_window and window_seconds is None:
            raise ValueError("per_window=True needs windows: pass window_seconds=.")
        if window_seconds is not None:
            check_positive("window_seconds", window_seconds)
        counts = [1] * len(recordings)

        def opened(count: int) -> Iterator[Recording]:
            for index in range(count):
                recording = self._open(index).recording
                counts[index] = recording.source.shape[2] // self._length(recording)
                yield recording

        # Another dataset may make each recording on demand, so the first speaks for them all.
        every = window_seconds is not None or isinstance(recordings, list | tuple)
        self._rows = Rows(channels)
        self._rows.settle(opened(len(counts) if every else min(1, len(counts))))
        self._firsts = np.r_[0, np.cumsum(counts)].astype(int).tolist()

    @property
    def positions(self) -> np.ndarray:
        return self._rows.completed(self.options.get("positions"))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_opened": OrderedDict()}

    def __len__(self) -> int:
        return int(self._firsts[-1])

    def __getitem__(self, item: int) -> tuple[Any, ...]:
        item = range(len(self))[item]
        index = bisect.bisect_right(self._firsts, item) - 1
        opened = self._open(index)
        recording, window = opened.recording, item - self._firsts[index]
        length = self._length(recording)
        if opened.rows is None:
            opened.rows = self._rows.of(index, recording)
        if index not in self._masks:
            self._masks[index] = self._masks_of(index, length)
        mask = self._masks[index][window if self._per_window else 0]
        start, stop = window * length, (window + 1) * length
        if self._cache_samples and not opened.in_memory:
            samples = self._mapped(index, opened)[:, start:stop]
        else:
            rows = np.arange(len(recording.ch_names))
            samples = to_numpy(recording.source.read(rows, start, stop))[0]
        data, lacking = np.ascontiguousarray(samples[opened.rows], np.float32), opened.rows < 0
        data[lacking] = 0
        return (*map(torch.from_numpy, (data, mask[opened.rows] | lacking)), *opened.labels)

    def result(self, index: int) -> Result:
        """The result for recording `index`, from the cache if it is there."""
        opened = self._open(index)
        path = self._cache_path(index, opened, ".json")
        with FileLock(path.with_suffix(".lock")):
            if path.exists():
                return replace(Result.load(path), source=opened.recording.name)
            result = detect(opened.data, **self.options)
            result.save(path)
        return result

    def _masks_of(self, index: int, length: int) -> np.ndarray:
        """(windows, channels), or one row for them all."""
        result = self.result(index)
        if not self._per_window:
            return np.isin(np.arange(len(result.ch_names)), result.bads)[None]
        masks = np.zeros((result.n_samples // length, len(result.ch_names)), bool)
        masks[:, [row for row in result.bads if row not in result.spans]] = True
        for row, episodes in result.episodes.items():
            for start, stop in in_samples(episodes, result.sfreq):
                masks[start // length : -(-stop // length), row] = True
        return masks

    def _cache_path(self, index: int, opened: _Opened, suffix: str) -> Path:
        key = self._content_key(opened.data, opened.recording) if self._lasting else index
        return self._folder / f"{key}{suffix}"

    def _mapped(self, index: int, opened: _Opened) -> np.ndarray:
        if opened.mapped is None:
            path = self._cache_path(index, opened, ".npy")
            with FileLock(path.with_suffix(".lock")):
                if not path.exists():
                    _write_copy(opened.recording, path)
            others = [other for other in self._opened.values() if other.mapped is not None]
            for other in others[: max(0, len(others) + 1 - _MOST_MAPPED)]:
                other.mapped = None
            opened.mapped = np.asarray(np.load(path, mmap_mode="r"))
        return opened.mapped

    def _open(self, index: int) -> _Opened:
        if index not in self._opened:
            # Samples that are in memory may have been made for this call, so one set is kept.
            self._opened.pop(self._in_memory, None)
            if len(self._opened) >= _MOST_HEADERS:
                self._opened.popitem(last=False)
            item = self.recordings[index]
            data, *labels = item if isinstance(item, tuple) else (item,)
            recording = load_recording(data, Description.from_options(self.options))
            self._opened[index] = _Opened(data, recording, tuple(labels))
            held = isinstance(self.recordings, list | tuple) and not is_path(data)
            self._in_memory = index if self._opened[index].in_memory and not held else -1
        self._opened.move_to_end(index)
        return self._opened[index]

    def _length(self, recording: Recording) -> int:
        seconds = self._window_seconds
        return (
            recording.source.shape[2]
            if seconds is None
            else max(1, round(seconds * recording.sfreq))
        )

    def _content_key(self, data: Any, recording: Recording) -> str:
        bulky = ("source", "inst", "timeline")
        described = {key: value for key, value in vars(recording).items() if key not in bulky}
        digest = hashlib.sha256(options_key(self.options | {"recording": described}).encode())
        if is_path(data):
            digest.update(json.dumps(files_key(files_of(Path(data)))).encode())
            return digest.hexdigest()
        rows = np.arange(len(recording.ch_names))
        for part in pieces(0, recording.source.shape[2], _CHUNK // len(rows)):
            digest.update(to_numpy(recording.source.read(rows, part.start, part.stop)).tobytes())
        return digest.hexdigest()


def _write_copy(recording: Recording, path: Path) -> None:
    source = recording.source
    _, channels, total = source.shape
    clear_abandoned_drafts([path])
    with drafts_beside(path, input_files(recording)) as folder:
        copy = np.lib.format.open_memmap(folder / path.name, "w+", np.float32, (channels, total))
        for part in pieces(0, total, _CHUNK // channels):
            copy[:, part] = source.read(np.arange(channels), part.start, part.stop)[0]
        copy.flush()
        del copy


def _temporary_folder() -> str:
    folder, owner = tempfile.mkdtemp(prefix="gpubad-"), os.getpid()

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:  # not in a forked worker
            shutil.rmtree(folder, ignore_errors=True)

    return folder


def collate(items: Sequence[tuple[Any, ...]]) -> tuple[Any, ...]:
    """Stack ``(data, mask, *labels)`` items. Those with fewer rows, as unnamed arrays may have,
    get zeros at the end, marked bad."""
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
