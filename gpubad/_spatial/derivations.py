"""What a channel's name says about its electrodes: the site, and what it is measured against."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

_ROWS = "n|nfp|fp|afp|af|aff|f|ffc|fft|fc|ft|fcc|ftt|c|t|ccp|ttp|cp|tp|cpp|tpp|p|ppo|po|poo|o|oi|i"
_EAR = r"[am][12]|[lr]pa|[lr]m|m[lr]"
_SITE = rf"(?:{_ROWS})(?:z|(?:10|[1-9])h?)|(?:cb|sp|zy)[12]|{_EAR}"
_COMMON = r"v?ref\d?|le|re|avg?|average|car|ar|cle|cms|g2|org|a1\+?a2|m1\+?m2|a12|m12|ears"
_PREFIX = re.compile(r"^((eeg|raw|pol)[\s._:-]+|eeg(?=[a-z]+\d|[a-z]{1,3}z))")
_UNIT_SUFFIX = re.compile(r"\s*[(\[].*[)\]]$")
_CONTACT = r"[a-z']*\s?\d+"
_PAIRS = (
    # MNE ends repeated names with -0, -1.
    re.compile(rf"({_SITE})[\s._:/-]*({_SITE})(?:-\d)?"),
    re.compile(rf"(.+?)[\s._:/-]+({_COMMON}|{_SITE})(?:-\d)?"),
    re.compile(rf"({_CONTACT})\s?[:/-]\s?({_CONTACT})"),
)
_MANY_NAMES = 4096
_RENAMED = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}
_NUMBERED = re.compile(r"(.*?)[\s._#-]*(\d+)|(\d+)([a-z]{1,2})")


class Derivation(NamedTuple):
    """Both in lower case. `second` is set only in a bipolar channel."""

    first: str
    second: str | None = None

    @property
    def key(self) -> str:
        return self.first if self.second is None else f"{self.first}-{self.second}"


class Montage(NamedTuple):
    derivations: tuple[Derivation, ...]
    #: The second site that the channels have in common.
    reference: str | None


@lru_cache(maxsize=_MANY_NAMES)
def is_site(key: str) -> bool:
    return re.fullmatch(_SITE, key) is not None


def is_ear(key: str | None) -> bool:
    return re.fullmatch(_EAR, key or "") is not None


@lru_cache(maxsize=_MANY_NAMES)
def numbered(key: str) -> tuple[str, int] | None:
    """The stem and number of ``ch12``, ``L'3`` or ``4LB``."""
    found = _NUMBERED.fullmatch(key)
    if found is None:
        return None
    return (found[1], int(found[2])) if found[2] else (f"#{found[4]}", int(found[3]))


def _bare(name: str) -> str:
    key = _UNIT_SUFFIX.sub("", name.strip().lower()).strip(".: ")
    return _PREFIX.sub("", key).strip(". ")


def _split(name: str) -> Derivation:
    key = _bare(name)
    found = None if is_site(key) else next(filter(None, (p.fullmatch(key) for p in _PAIRS)), None)
    if found is None:
        return Derivation(key)
    first, second = found[1].strip(". "), found[2]
    if is_site(first) or re.fullmatch(_COMMON, second) or is_ear(second) or numbered(first):
        return Derivation(first, second)
    return Derivation(key)


def site_key(name: str) -> str:
    """One name reduced to its site: ``EEG Fp1-REF`` and ``FP1.`` both give ``fp1``."""
    return read_montage([name]).derivations[0].key


def channel_keys(names: Sequence[str]) -> list[str]:
    """What matches channels across recordings: the site, however a file spells it, and under its
    newer name. Channels that would share a key keep their own names."""
    sites = (own.key.split("-") for own in read_montage(names).derivations)
    keys = ["-".join(_RENAMED.get(site, site) for site in own) for own in sites]
    counts = Counter(keys)
    return [
        key if counts[key] == 1 else name.lower() for key, name in zip(keys, names, strict=True)
    ]


def rows_of(keys: Sequence[str], among: Sequence[str]) -> np.ndarray:
    """Where each of `keys` stands `among` others, or -1."""
    row = {key: number for number, key in enumerate(among)}
    return np.array([row.get(key, -1) for key in keys], np.int64)


def read_montage(names: Sequence[str]) -> Montage:
    return _read_montage(tuple(names))


@lru_cache(maxsize=1024)
def _read_montage(names: tuple[str, ...]) -> Montage:
    pairs = _with_whole_contacts(_undecorated(names, [_split(name) for name in names]))
    seconds = Counter(pair.second for pair in pairs if pair.second)
    reference = next((site for site, n in seconds.items() if 2 * n > max(seconds.total(), 2)), None)

    def is_bipolar(first: str, second: str | None) -> bool:
        if second is None:
            return False
        if is_ear(second):
            return is_ear(first) and first != second
        return second != reference and re.fullmatch(_COMMON, second) is None

    return Montage(
        tuple(p if is_bipolar(*p) else Derivation(p.first) for p in pairs),
        reference,
    )


def _undecorated(names: Sequence[str], pairs: list[Derivation]) -> list[Derivation]:
    """Where no name is a plain site, the sites within names of one form, as in ``Ch3 Fp1``."""
    if any(is_site(pair.first) for pair in pairs):
        return pairs
    forms: dict[str, dict[int, str]] = {}
    for row, key in enumerate(map(_bare, names)):
        found = re.search(rf"(?<![a-z0-9'])({_SITE})(?![a-z0-9'])", key)
        if found and not is_ear(found[1]):
            form = re.sub(r"\d+", "#", f"{key[: found.start()]}*{key[found.end() :]}")
            forms.setdefault(form, {})[row] = found[1]
    best = max(forms, key=lambda form: (len(forms[form]), -len(form)), default="")
    sites = forms.get(best, {})
    if len(sites) < 2 or 4 * len(sites) < len(names):
        return pairs
    return [Derivation(sites[row]) if row in sites else pair for row, pair in enumerate(pairs)]


def _with_whole_contacts(pairs: list[Derivation]) -> list[Derivation]:
    """``LA1-2`` is LA1 against LA2. Where numbers do not follow on, they only tell copies apart."""
    short = {
        row: (numbered(pair.first) or ("", -2), int(pair.second))
        for row, pair in enumerate(pairs)
        if pair.second and pair.second.isdigit()
    }
    chained = 2 * sum(own + 1 == other for (_, own), other in short.values()) > len(short)
    whole = list(pairs)
    for row, ((stem, own), other) in short.items():
        first = pairs[row].first
        digits = len(first) - len(first.rstrip("0123456789"))
        if chained:
            whole[row] = Derivation(first, f"{first[: len(first) - digits]}{other:0{digits}d}")
        else:
            whole[row] = Derivation(first if is_site(first) or own < 0 else f"{stem}{own}-{other}")
    return whole


def electrodes_of_bipolar(names: Sequence[str]) -> dict[str, list[int]]:
    """Each electrode of the bipolar channels, with the channels that it feeds."""
    fed: dict[str, list[int]] = {}
    for row, (first, second) in enumerate(read_montage(names).derivations):
        for electrode in (first, second) if second else ():
            fed.setdefault(electrode, []).append(row)
    return fed


def blamed_electrodes(names: Sequence[str], bad: np.ndarray) -> dict[str, list[int]]:
    """The electrodes that explain the bad bipolar channels, as spelled in the names."""
    fed = electrodes_of_bipolar(names)
    suspects = {electrode: rows for electrode, rows in fed.items() if bad[rows].all()}
    blamed = {}
    for electrode, rows in suspects.items():
        # At the end of a chain, an electrode is to blame only if its partner is known to be good.
        if len(rows) > 1 or sum(rows[0] in others for others in suspects.values()) == 1:
            spelled = re.search(re.escape(electrode), names[rows[0]], re.IGNORECASE)
            blamed[spelled[0] if spelled else electrode.upper()] = rows
    return blamed
