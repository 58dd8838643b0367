"""What a recording and its files are called in the derivative."""

import glob
import re
from contextlib import suppress
from pathlib import Path

from gpubad._input.bids_layout import sidecar_of, suffix_of
from gpubad._input.edf.header import WIDTHS, Header
from gpubad._output import formats

_DATA_SUFFIXES = (".fif", ".vhdr", ".vmrk", ".eeg", ".edf", ".bdf")


def clean_stem(path: Path) -> str:
    """The entities of the clean recording."""
    entities = path.name.split(".")[0].rpartition("_")[0]
    return re.sub(r"_(split|desc)-[^_]+", "", entities) + "_desc-clean"


def clean_path(path: Path, root: Path, out: Path) -> Path:
    """BIDS allows FIF for MEG alone."""
    suffix = suffix_of(path)
    ending = ".fif" if suffix == "meg" else path.suffix.lower() if _stays(path) else ".vhdr"
    return out / path.absolute().parent.relative_to(root) / f"{clean_stem(path)}_{suffix}{ending}"


def _stays(path: Path) -> bool:
    """An EDF or BDF that mne-bids would read otherwise from BrainVision: its signals differ in
    rate, or it begins within a second, which MNE notices only in BrainVision."""
    if path.suffix.lower() not in WIDTHS:
        return False
    with suppress(OSError, ValueError, ArithmeticError), open(path, "rb") as file:
        header = Header.read(path)
        if len({own.samples for own in header.signals if not own.holds_notes}) > 1:
            return True
        for number, signal in enumerate(header.signals):
            if signal.holds_notes:
                before = sum(own.samples for own in header.signals[:number])
                file.seek(header.size + WIDTHS[path.suffix.lower()] * before)
                return re.match(rb"\+0*\.?0*\x14", file.read(signal.samples)) is None
    return False  # if it cannot be read, the worker will say why


def record_name(path: Path) -> str:
    return f"{clean_stem(path)}_repair.json"


def data_files(clean: Path) -> list[Path]:
    """All that lie beside `clean` under its name, in parts or in another format too."""
    stem = clean.name.split(".")[0]
    return sorted(
        file
        for file in clean.parent.glob(f"*_desc-clean_{suffix_of(clean)}.*")
        if file.suffix in _DATA_SUFFIXES and re.sub(r"_split-\d+", "", file.stem) == stem
    )


def files_named(path: Path, clean: Path) -> list[Path]:
    """All that may be written for the recording at `path`, if it fits in one part."""
    endings = ["channels.tsv", "channels.json", "events.json", f"{suffix_of(path)}.json"]
    endings = ["repair.json", "events.tsv", *(own for own in endings if sidecar_of(path, own))]
    sidecars = [clean.with_name(f"{clean_stem(path)}_{ending}") for ending in endings]
    return [*formats.files_named(clean), *sidecars]


def files_present(clean: Path) -> list[Path]:
    """The samples and sidecars that have been written under its name."""
    return sorted({*data_files(clean), *clean.parent.glob(f"{glob.escape(clean_stem(clean))}_*")})
