"""Chooses the reader for a recording file."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gpubad._common.writing import PathLike
from gpubad._input import bids
from gpubad._input.mne_files import MAGIC, Opened, read_with_mne
from gpubad._input.numpy_files import read_numpy
from gpubad._input.table import Table
from gpubad._input.text import decoding
from gpubad._input.text.samples import read_sample_text
from gpubad._input.xdf import read_xdf

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".easy")
#: What a folder is searched for. Companions, such as BrainVision's .eeg, are not among them.
RECORDING_SUFFIXES = (
    *(".edf", ".bdf", ".gdf", ".fif", ".fif.gz", ".set", ".vhdr", ".cnt", ".cdt", ".mff"),
    *(".sqd", ".con", ".ds", ".nxe", ".raw", ".xdf", ".npy", ".npz", *TEXT_SUFFIXES),
)
# Text too, but headers that MNE reads.
_TEXT_HEADERS = (".vhdr", ".ahdr", ".vmrk", ".cdt", ".dpa", ".dap", ".cef", ".lay", ".hdr")


def open_file(
    path: PathLike, sfreq: float | None = None, options: Mapping[str, Any] | None = None
) -> Opened | Table:
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"Cannot read {path}: no such file.")
    if path.is_file() and path.stat().st_size == 0:
        raise ValueError(f"Cannot read {path}: the file is empty.")
    suffix = path.suffix.lower()
    if suffix in (".xdf", ".xdfz") or path.name.lower().endswith(".xdf.gz"):
        return read_xdf(path, options or {})
    is_table = suffix in TEXT_SUFFIXES or _looks_like_a_table(path)
    if is_table or suffix in (".npy", ".npz"):
        if options:
            raise ValueError(f"{path} is not read by MNE, so it takes no reader options.")
        return read_sample_text(path, sfreq) if is_table else read_numpy(path)
    opened = read_with_mne(path, dict(options or {}), RECORDING_SUFFIXES)
    bids.apply_channels(opened.inst, path)
    return opened


def _looks_like_a_table(path: Path) -> bool:
    """Text in which several lines are mostly numbers, under a suffix that promises nothing else."""
    if not path.is_file() or path.suffix.lower() in (*_TEXT_HEADERS, *MAGIC):
        return False
    if any(path.with_suffix(header).exists() for header in _TEXT_HEADERS):
        return False  # the samples of a format that MNE reads through that header
    with open(path, "rb") as file:
        head = file.read(2**17)
    text = str(decoding.decoded(head) or "").rstrip("\0")
    lines = text.splitlines()[-10:]
    rows = [line for line in lines if 2 * len(re.findall(r"[\d.,;\s+-]", line)) > len(line) > 0]
    return "\0" not in text and len(rows) >= 3
