"""Finds each recording's earlier outputs, wherever the study has been moved."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from gpubad._cohort.contents import Contents, Entry, places


class Match(NamedTuple):
    #: For the recordings that have been there before.
    earlier: dict[Path, Entry]
    is_same_study: bool


def match(
    now: dict[Path, Entry], contents: Contents, out: Path, root: Path | None, overwrite: bool
) -> Match:
    """`root` is the BIDS dataset whose derivative `out` is to be, if any."""
    earlier: dict[Path, Entry] = {}

    def pair(keys: Callable[[Entry], Iterable[object]]) -> None:
        taken, free = set(earlier.values()), defaultdict(list)
        for entry in contents.entries:
            for key in filter(None, keys(entry)):
                free[key].append(entry)
        for path in (path for path in now if path not in earlier):
            alike = [own for key in keys(now[path]) for own in free[key] if own not in taken]
            if alike:
                earlier[path] = max(alike, key=lambda own: _common_tail(path, own.was_at))
                taken.add(earlier[path])

    # A derivative has one source, so no other recording that the folder has seen speaks for it.
    derived = {entry for entry in contents.entries if root and entry.is_derived}
    known = derived or set(contents.entries)
    folders = [root] if derived and root else {own for path in now for own in path.parents}
    pair(lambda entry: entry.places)
    in_place = bool(known.intersection(earlier.values())) or any(
        place in contents.study for folder in folders for place in places(folder, out)
    )
    pair(lambda entry: [entry.digest and (entry.path, entry.digest)])
    pair(lambda entry: [entry.digest and (Path(entry.path).name, entry.digest)])
    pair(lambda entry: [entry.digest])
    # Format 1 had no digests, so a recording that has left its place is known by its name.
    current = set(now.values())
    pair(lambda entry: [(entry.was_at or entry in current) and Path(entry.path).name])
    # Two studies may share a few files, such as a pilot or an empty room.
    moved = 2 * len(known.intersection(earlier.values())) > min(len(known), len(now))
    if not in_place and (moved or overwrite):
        pair(lambda entry: [entry.path])
    return Match(earlier, in_place or moved or not known)


def _common_tail(path: Path, other: Path | None) -> int:
    parts: Sequence[str] = other.parts if other else ()
    pairs = zip(reversed(path.parts), reversed(parts), strict=False)
    return next((count for count, (a, b) in enumerate(pairs) if a != b), len(parts))
