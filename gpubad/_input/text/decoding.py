"""The one place where users' text files become text, cells and numbers."""

import csv
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

# Among all code pages, the µ of a table of numbers would be taken for Chinese.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))
_LOOKALIKES = {0x00A0: " ", 0x202F: " ", 0x2212: "-", 0x2013: "-"}
MISSING = frozenset(["", "nan", "na", "n/a", "#n/a", "null", "none", "-"])
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?]|#+[\t,;])")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE)


def decoded(content: bytes) -> Any:
    """charset-normalizer's match, or None. No text is too messy: tables are not prose."""
    from charset_normalizer import from_bytes

    return from_bytes(content, threshold=math.inf, cp_isolation=_ENCODINGS).best()


def read_as_stored(path: Path, limit: int) -> tuple[str, str]:
    """The file's text, and the encoding that writes it back."""
    size = path.stat().st_size
    if size > limit:
        raise ValueError(f"{path} has {size:,} bytes; the limit for such a file is {limit:,}.")
    match = decoded(path.read_bytes())
    if match is None or "\0" in str(match).rstrip("\0\x1a"):
        raise ValueError(f"{path} is not text in a known encoding. Save it as UTF-8.")
    encoding = "utf_8" if match.encoding == "ascii" else match.encoding
    return str(match), encoding + "_sig" * (match.bom and encoding == "utf_8")


def read_text(path: Path, limit: int) -> str:
    """The file's text with plain line ends, spaces and minus signs."""
    text = read_as_stored(path, limit)[0].rstrip("\0\x1a")
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE | _LOOKALIKES))
    return text.replace("\r\n", "\n").replace("\r", "\n")


def is_comment(line: str) -> bool:
    text = line.lstrip(" \t\"'")
    return text.startswith(("#", "%", "//")) and not _SPREADSHEET_ERROR.match(text)


def is_blank(line: str) -> bool:
    return not line.strip(" \t,;|\"'")


def guess_delimiter(lines: Sequence[str]) -> str:
    """The separator that most lines hold equally often; a space stands for any run of blanks.

    Commas come last, because beside another separator they are decimal marks.
    """
    bare = [re.sub(r'"[^"]*"', "q", line).strip(" ") for line in lines]
    for delimiter in "\t;|,":
        count, agreeing = Counter(line.count(delimiter) for line in bare).most_common(1)[0]
        holding = sum(delimiter in line for line in bare)
        if (count and 2 * agreeing > len(bare)) or 2 * holding > len(bare):
            spaced = delimiter == "," and all(
                re.search(r"[^\s,] +[^\s,]", line) for line in bare[-3:]
            )
            mixed = delimiter == "\t" and all(re.search(r"\d +[-\d]", line) for line in bare[-3:])
            dated = any(re.search(r"\d:\d\d|[A-Za-z] [A-Za-z]", line) for line in bare[-3:])
            return " " if (mixed or (spaced and "." not in bare[-1])) and not dated else delimiter
    return " "


def split_cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.strip().replace("\t", " ")
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def parse_number(cell: str) -> float | None:
    """A number with a point or a comma as its decimal mark, NaN if missing, None for other text."""
    if cell.lower() in MISSING:
        return float("nan")
    spelled = cell.replace(",", ".")
    return float(spelled) if _NUMBER.fullmatch(spelled) else None


def thousands_remover(cells: Iterable[str]) -> Callable[[str], str]:
    """What takes the thousands separators out of a cell, if `cells` prove which they are.

    A comma or a point is proven by a number that has both, or has one of them twice.
    """
    proofs = {mark: re.compile(rf"\d[{mark}]\d{{3}}[.,]\d") for mark in ",."}
    found = {mark for cell in cells for mark, proof in proofs.items() if proof.search(cell)}
    if len(found) > 1:
        found = set()
    marks = "".join(found) + " '\u2019"
    grouped = re.compile(
        rf"[+-]?[1-9]\d{{0,2}}(?:([{marks}])\d{{3}})(?:\1\d{{3}})*(?:(?!\1)[.,]\d*)?"
    )

    def remove(cell: str) -> str:
        match = grouped.fullmatch(cell)
        if match:
            return cell.replace(match[1], "")
        # Beside a proven separator, 1,5 is neither a decimal nor a group: it stays unreadable.
        return f"{cell} " if any(mark in cell for mark in found) else cell

    return remove


class DecimalMarks:
    """Refuses a file in which a comma or a point might separate thousands instead."""

    def __init__(self, path: Path) -> None:
        self._path = path
        #: The first line and cell of each kind.
        self._first: dict[str, tuple[int, str]] = {}

    def note(self, line: int, cells: Sequence[str]) -> None:
        for cell in cells:
            if "," in cell:
                kind = "thousands" if _THOUSANDS.fullmatch(cell) else "comma"
            else:
                kind = "point" if "." in cell else "whole"
            self._first.setdefault(kind, (line, cell))

    def check(self) -> None:
        kinds = self._first
        mixed = "point" in kinds and ("comma" in kinds or "thousands" in kinds)
        if mixed or ("thousands" in kinds and "comma" not in kinds):
            line, cell = kinds.get("thousands") or kinds["comma"]
            raise ValueError(
                f"{self._path}, line {line}: the comma in {cell!r} may be a decimal mark or "
                "separate thousands. Write all numbers like -1234.5."
            )
