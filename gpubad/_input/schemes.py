"""Tells electrodes from everything else in a file by the scheme that their names follow."""

import re
from collections.abc import Mapping, Sequence

from gpubad._spatial.derivations import Derivation, is_ear, is_site, numbered

# Stems under which devices number their electrodes.
_ELECTRODE_STEM = re.compile(r"(e[ex]g)?[\s._-]*(ch|chan|channel|el|elec|electrode|column)?")
# So many consecutive numbers make a family, and two will do under a stem like those.
_RUN = 4
# Two sites are a sleep montage if they are this share of the channels; four always are.
_FEWEST_SITES, _SHARE_OF_FEW, _SURE_SITES = 2, 0.15, 4
# Beside this many sites, a numbered "Ch20" is a spare input, however many there are.
_FULL_MONTAGE = 8
# No amplifier has this many spare inputs, and a grid has as many contacts.
_GRID = 32


def outside_the_scheme(channels: Mapping[int, Derivation], names: Sequence[str]) -> dict[int, str]:
    """The rows whose names do not follow the others' scheme, and why. Empty without a scheme."""
    keys = {row: channel.first for row, channel in channels.items()}
    families = _families(keys)
    members = {row for rows in families.values() for row in rows}
    sites = {row for row, key in keys.items() if is_site(key)}
    sure = {row for row in sites - members if not is_ear(keys[row])}
    worded = {stem for stem in families if _ELECTRODE_STEM.fullmatch(stem)}
    if len(sure) >= _SURE_SITES or len(sure) >= max(_FEWEST_SITES, _SHARE_OF_FEW * len(keys)):
        also_electrodes = len(members) > len(sure) and (
            len(families) > 1 or len(members) >= _GRID or (worded and len(sure) < _FULL_MONTAGE)
        )
        # Geodesic nets keep the name E12 where a sensor lies on no standard site.
        geodesic = {row for row, key in keys.items() if re.fullmatch(r"e\d+", key)}
        kept = sites | {row for row, key in keys.items() if also_electrodes and numbered(key)}
        kept |= geodesic if len(geodesic) >= _RUN else set()
        why = "not an electrode site, unlike the other names"
    elif worded or 2 * len(members) > len(keys):
        stems = worded or ({"e"} if set(families) == {"e"} else None)
        parts = {row: numbered(key) for row, key in keys.items()}
        # Any number will do beside shafts and grids: a strip is short, and has its own name.
        kept = sites | {
            row for row, part in parts.items() if part and (stems is None or part[0] in stems)
        }
        why = "not one of the numbered electrodes"
    elif declared := {row for row in keys if _says_eeg(names[row], row in sure)}:
        kept = declared | sites | members
        why = "not named as EEG, unlike other channels"
    else:
        return {}
    return {row: why for row in keys if row not in kept}


def _says_eeg(name: str, site: bool) -> bool:
    """As in sleep files with one or two channels: ``EEG(sec)``, or a derivation like ``C4-M1``."""
    return name.strip().lower().startswith("eeg") or (
        site and re.search(r"\w[-:]\w", name) is not None
    )


def _families(keys: Mapping[int, str]) -> dict[str, list[int]]:
    """Rows by stem, where the numbers run on. F1 to F8 do too, and are sites all the same."""
    by_stem: dict[str, dict[int, int]] = {}
    for row, key in keys.items():
        if part := numbered(key):
            by_stem.setdefault(part[0], {})[row] = part[1]
    running = {}
    for stem, rows in by_stem.items():
        numbers, run = set(rows.values()), 2 if _ELECTRODE_STEM.fullmatch(stem) else _RUN
        if any(numbers >= set(range(first, first + run)) for first in numbers):
            running[stem] = list(rows)
    families = {
        stem: rows
        for stem, rows in running.items()
        if sum(not is_site(keys[row]) for row in rows) >= 2
    }
    # Among banks A and B, and with no Fz or the like, C1 to C8 are a bank too.
    if any(len(stem) == 1 for stem in families) and not any(
        key[-1:] == "z" for key in keys.values()
    ):
        families |= {stem: rows for stem, rows in running.items() if len(stem) == 1}
    return families
