"""Opens a file with MNE's readers, and turns each way of failing into one line."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpubad._common.errors import one_line
from gpubad._input.edf.header import WIDTHS, Header
from gpubad._input.quiet import quiet

MAGIC = {
    ".edf": b"0",
    ".bdf": b"\xffBIOSEMI",
    ".gdf": b"GDF",
    ".fif": b"\0\0\0d",
    ".set": b"MATLAB",
}
# `read_raw` does not know the first, and imports all of MNE's readers to choose among the others.
_READERS = {
    ".raw": "read_raw_egi",
    ".edf": "read_raw_edf",
    ".bdf": "read_raw_bdf",
    ".vhdr": "read_raw_brainvision",
    ".fif": "read_raw_fif",
}
# What readers raise when bytes are missing or make no sense.
_RAN_OUT = re.compile(
    r"reshape|broadcast|buffer|could not read bytes|EOF|end of (file|stream)|"
    r"Bad EDF|invalid literal|convert string",
    re.IGNORECASE,
)
# What a reader raises when it trips over a file. The words are about its code, not about the file.
_STUMBLED = (ArithmeticError, AssertionError, AttributeError, LookupError, TypeError)
_ANT = (b"RIFF", b"RF64")
# By default MNE would apply the projectors of epochs, which cannot be undone.
_AS_STORED = {"preload": False, "proj": False}
_TRUNCATED = re.compile(r"Invalid tag|truncated|[Cc]orrupt|Incorrect number of samples")


class Opened(NamedTuple):
    #: An unloaded Raw or Epochs.
    inst: Any
    #: The annotations that MNE left out, since they lie outside the samples.
    omitted: int


def read_with_mne(path: Path, options: dict[str, Any], known: Sequence[str]) -> Opened:
    import mne

    try:
        with quiet() as heard, np.errstate(all="ignore"):
            opened = _read_raw_or_epochs(mne, path, options)
        damage = next(filter(_TRUNCATED.search, heard), None)
        if damage or _edf_is_cut_short(path):
            raise ValueError(f"the file is truncated: {damage or 'its header promises more data'}")
    except MemoryError:
        raise
    except Exception as error:
        raise _explained(path, error, known, bool(options)) from error
    counts = (re.match(r"Omitted (\d+) annotation", remark) for remark in heard)
    return Opened(opened, max((int(found[1]) for found in counts if found), default=0))


def _read_raw_or_epochs(mne: Any, path: Path, options: dict[str, Any]) -> Any:
    if re.search(r"[-_]epo\.fif(\.gz)?$", path.name):
        return mne.read_epochs(path, **_AS_STORED | options)
    suffix = path.suffix.lower()
    reader = getattr(mne.io, _READERS.get(suffix, "read_raw"))
    if suffix == ".cnt":  # MNE tries two readers, and hides what each said
        reader = _cnt_reader(mne, path)
    if ".fif" in path.suffixes:  # bad sensors are looked for before MaxFilter, not after
        options = {"allow_maxshield": "yes", **options}
    try:
        return reader(path, **options)
    except Exception as error:
        options.pop("allow_maxshield", None)
        if suffix in (".edf", ".bdf") and "latin1" in str(error) and "encoding" not in options:
            return reader(path, **options, encoding="latin1")
        if path.suffix.lower() == ".set" and "trials" in str(error):
            return mne.read_epochs_eeglab(path, **options)
        if ".fif" in path.suffixes and "No raw data" in str(error):
            return mne.read_epochs(path, **_AS_STORED | options)
        raise


def _cnt_reader(mne: Any, path: Path) -> Any:
    with open(path, "rb") as file:
        from_ant = file.read(4) in _ANT
    return getattr(mne.io, "read_raw_ant", mne.io.read_raw) if from_ant else mne.io.read_raw_cnt


def _edf_is_cut_short(path: Path) -> bool:
    """MNE reads what is left of such a file. A count of -1 only means it was never closed."""
    width = WIDTHS.get(path.suffix.lower())
    if width is None:
        return False
    header = Header.read(path)
    return path.stat().st_size < header.size + header.records * header.record_bytes(width)


def _mat_is_cut_short(path: Path) -> bool:
    """After 128 bytes of header, each variable of a version 5 file starts with type and size."""
    size, position = path.stat().st_size, 128
    with open(path, "rb") as file:
        if not file.read(10).startswith(b"MATLAB 5"):
            return False
        while position + 8 <= size:
            file.seek(position + 4)
            position += 8 + int.from_bytes(file.read(4), "little")
    return position != size


def _cnt_is_cut_short(path: Path) -> bool:
    """The header's 900 bytes tell where the events begin, which follow the samples."""
    with open(path, "rb") as file:
        header = file.read(900)
    events = int.from_bytes(header[886:890], "little")
    return len(header) < 900 or (header[:4] not in _ANT and events >= path.stat().st_size)


def _shows_damage(path: Path, cause: str) -> bool:
    if _RAN_OUT.search(cause):
        return True
    if not path.is_file():
        return False
    if path.suffix.lower() == ".set" and _mat_is_cut_short(path):
        return True
    magic = MAGIC.get(path.suffix.lower(), b"")
    with open(path, "rb") as file:
        return file.read(len(magic)) != magic


def _explained(path: Path, error: BaseException, known: Sequence[str], told: bool) -> Exception:
    """`told` says that the user has passed options, which may be at fault instead of the file."""
    if error.__context__ and re.search(r'File ".*", line \d+', str(error)):
        return _explained(path, error.__context__, known, told)  # whose traceback MNE quotes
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
        cause = f"unknown format {path.suffix!r}. Known ones include {' '.join(known)}"
    elif "unexpected keyword" in cause and "'verbose'" not in cause:  # which MNE itself passes
        cause = f"its reader has no such option ({cause})"
    elif path.suffix.lower() == ".cnt" and _cnt_is_cut_short(path):
        cause = (
            "it is truncated, or no Neuroscan file. If only its header is wrong, pass "
            "--reader-option data_format=int16 (or int32)"
        )
    elif path.suffix.lower() == ".cnt" and "bytes per sample" in cause:
        cause = (
            "its header does not tell whether a sample has 16 or 32 bits. Pass --reader-option "
            "data_format=int16 (or int32)"
        )
    elif (isinstance(error, _STUMBLED) or "values to unpack" in cause) and not told:
        cause = "it is damaged, truncated or in another format"
    elif "truncated" not in cause and _shows_damage(path, cause):
        cause = f"it is damaged, truncated or in another format ({cause})"
    elif "truncated" not in cause:
        cause = f"MNE's reader refuses it ({cause}). A --reader-option may help"
    return ValueError(f"Cannot read {path}: {cause.rstrip('.')}.")
