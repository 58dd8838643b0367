"""Opens a recording file, and turns each way of failing into one line."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gpubad._common.errors import one_line
from gpubad._common.writing import PathLike
from gpubad._input import bids
from gpubad._input.text.samples import Table, read_sample_text

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
#: What a folder is searched for. Companions, such as BrainVision's .eeg, are not among them.
RECORDING_SUFFIXES = (
    *(".edf", ".bdf", ".gdf", ".fif", ".fif.gz", ".set", ".vhdr", ".cnt", ".cdt", ".mff"),
    *(".sqd", ".con", ".ds", ".nxe", ".npy", ".npz", *TEXT_SUFFIXES),
)
_TRUNCATED = re.compile(r"Invalid tag|truncated|[Cc]orrupt|Incorrect number of samples")


def open_file(
    path: PathLike, sfreq: float | None = None, options: Mapping[str, Any] | None = None
) -> Any:
    """An unloaded MNE Raw, Epochs, or a `Table`."""
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"Cannot read {path}: no such file.")
    if path.is_file() and path.stat().st_size == 0:
        raise ValueError(f"Cannot read {path}: the file is empty.")
    suffix = path.suffix.lower()
    if suffix in (".npy", ".npz", *TEXT_SUFFIXES):
        if options:
            raise ValueError(f"{path} is not read by MNE, so it takes no reader options.")
        return read_sample_text(path, sfreq) if suffix in TEXT_SUFFIXES else _read_numpy(path)
    opened = _read_with_mne(path, dict(options or {}))
    bids.apply_sidecars(opened, path)
    return opened


def _read_numpy(path: Path) -> Table:
    try:
        content = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(content, np.ndarray):
            return Table(content)
        with content:
            arrays = {name: content[name] for name in content.files}
    except Exception as error:
        raise ValueError(
            f"Cannot read {path}: it is truncated, or not a NumPy file of plain arrays."
        ) from error

    def entry(*names: str) -> Any:
        return next((arrays.pop(name) for name in names if name in arrays), None)

    rate, names = entry("sfreq", "fs", "srate"), entry("ch_names", "channels")
    positions, units = entry("positions", "pos"), entry("units")
    tables = [name for name, array in arrays.items() if array.ndim in (2, 3)]
    if "data" not in tables and len(tables) != 1:
        raise ValueError(
            f"Cannot read {path}: name the samples' array 'data'; it has {list(arrays)}."
        )
    if rate is not None and rate.size != 1:
        raise ValueError(f"Cannot read {path}: its sfreq must be one number.")
    return Table(
        arrays["data" if "data" in tables else tables[0]],
        None if names is None else names.astype(str).tolist(),
        None if rate is None else float(rate.item()),
        None if units is None else str(units),
        positions,
    )


def _read_with_mne(path: Path, options: dict[str, Any]) -> Any:
    import mne

    try:
        with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
            warnings.simplefilter("always")
            with mne.utils.catch_logging():
                opened = _read_raw_or_epochs(mne, path, options)
        damage = next((str(w.message) for w in caught if _TRUNCATED.search(str(w.message))), None)
        if damage or _edf_is_cut_short(path):
            raise ValueError(f"the file is truncated: {damage or 'its header promises more data'}")
    except MemoryError:
        raise
    except Exception as error:
        raise _explained(path, error) from error
    return opened


def _read_raw_or_epochs(mne: Any, path: Path, options: dict[str, Any]) -> Any:
    if re.search(r"[-_]epo\.fif(\.gz)?$", path.name):
        return mne.read_epochs(path, **{"preload": False, **options})
    # MNE tries two readers for .cnt and hides what each said.
    reader = _cnt_reader(mne, path) if path.suffix.lower() == ".cnt" else mne.io.read_raw
    try:
        return reader(path, **options)
    except (TypeError, ValueError) as error:
        if path.suffix.lower() == ".set" and "trials" in str(error):
            return mne.read_epochs_eeglab(path, **options)
        if ".fif" in path.suffixes and "No raw data" in str(error):
            return mne.read_epochs(path, **{"preload": False, **options})
        raise


def _cnt_reader(mne: Any, path: Path) -> Any:
    with open(path, "rb") as file:
        from_ant = file.read(4) in (b"RIFF", b"RF64")
    return getattr(mne.io, "read_raw_ant", mne.io.read_raw) if from_ant else mne.io.read_raw_cnt


def _edf_is_cut_short(path: Path) -> bool:
    """MNE reads what is left of such a file. A count of -1 only means it was never closed."""
    width = {".edf": 2, ".bdf": 3}.get(path.suffix.lower())
    if width is None:
        return False
    with open(path, "rb") as file:
        header = file.read(256).replace(b"\0", b" ")
        records, signals = int(header[236:244]), int(header[252:256])
        file.seek(256 + 216 * signals)
        samples = sum(int(file.read(8).replace(b"\0", b" ")) for _ in range(signals))
    return path.stat().st_size < 256 * (signals + 1) + records * samples * width


def _explained(path: Path, error: Exception) -> Exception:
    cause = one_line(error)
    missing = error if isinstance(error, ImportError) else error.__context__
    if isinstance(missing, ImportError) or re.search(
        r"pip install|is required|not be imported", cause
    ):
        package = getattr(missing, "name", None)
        fix = f" Install it with: pip install {package.split('.')[0]}" if package else ""
        return ImportError(f"Cannot read {path}: its reader needs another package ({cause}).{fix}")
    if isinstance(error, FileNotFoundError):
        return FileNotFoundError(
            f"Cannot read {path}: a file that belongs to it is missing ({cause})"
        )
    if "Unsupported file type" in cause:
        cause = f"unknown format {path.suffix!r}. Known ones include {' '.join(RECORDING_SUFFIXES)}"
    elif "unexpected keyword" in cause:
        cause = f"its reader has no such option ({cause})"
    elif path.suffix.lower() == ".cnt":
        cause += ". A Neuroscan file may need --reader-option data_format=int16 (or int32)"
    elif "truncated" not in cause:
        cause = f"it is damaged, truncated or in another format ({cause})"
    return ValueError(f"Cannot read {path}: {cause.rstrip('.')}.")
