"""Sensor positions from arrays, mappings, montages, files and standard names."""

import os
from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from gpubad._backend import is_array, to_numpy
from gpubad._common.checks import listing, suggest
from gpubad._input.names import looks_like_banks
from gpubad._input.quiet import quiet
from gpubad._input.text.positions import read_positions
from gpubad._spatial.derivations import read_montage, site_key
from gpubad._spatial.geometry import in_metres, is_placed

# In any unit, a coordinate of a head lies between these. Damaged headers hold others.
_SIZES = (1e-12, 1e9)


class NothingPlaced(ValueError):
    """The positions are of other channels."""


def no_positions(count: int) -> np.ndarray:
    return np.full((count, 3), np.nan)


def tidy(positions: np.ndarray) -> np.ndarray:
    """Metres, with a row of NaN for every position that is incomplete, all zeros or absurd."""
    size = np.abs(positions).max(axis=1)
    known = (size > _SIZES[0]) & (size < _SIZES[1])
    return in_metres(np.where(known[:, None], positions, np.nan))


def from_info(info: Any) -> np.ndarray:
    """MEG and EEG lie in different frames, and are never compared with each other."""
    positions = np.array([channel["loc"][:3] for channel in info["chs"]], float)
    return tidy(positions)


def from_standard_names(names: Sequence[str], wanted: np.ndarray) -> tuple[np.ndarray, str | None]:
    """Positions of the `wanted` rows in the 10-05 system, or none and a note on why not."""
    positions = no_positions(len(names))
    derivations = read_montage(names).derivations
    keys = [derivations[row].key for row in wanted]
    if not any(key[:1].isalpha() and len(key) <= 6 for key in keys):
        return positions, None
    sites = _builtin_sites("standard_1005")
    known = [key in sites for key in keys]
    if looks_like_banks(keys, known):
        return positions, (
            f"Names such as {listing((names[row] for row in wanted), 3)} could belong to several "
            "caps, so no positions were guessed. Pass positions= (--positions) with your montage."
        )
    if 2 * sum(known) >= len(keys):
        for row, key in zip(wanted, keys, strict=True):
            positions[row] = sites.get(key, np.nan)
    return positions, None


def resolve_positions(given: Any, names: Sequence[str] | None, count: int) -> np.ndarray:
    """(count, 3) from whatever the user passed as ``positions``."""
    if isinstance(given, str | os.PathLike | Mapping) or hasattr(given, "get_positions"):
        return tidy(_match(named_sites(given), names, count))
    try:
        array = np.array(to_numpy(given) if is_array(given) else given, float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            "positions must be an array (channels, 3), a mapping from names to x, y, z, a montage, "
            f"a montage's name or a file; got {type(given).__name__}."
        ) from error
    if array.shape != (count, 3):
        hint = " Transpose it." if array.shape == (3, count) else ""
        raise ValueError(
            f"positions must have shape ({count}, 3), one row a channel, got {array.shape}.{hint}"
        )
    return tidy(array)


def named_sites(given: Any) -> Mapping[Any, Any]:
    """Names and coordinates from a mapping, a montage, a montage's name or a file."""
    if isinstance(given, str | os.PathLike):
        given = _named_positions(given)
    if hasattr(given, "get_positions"):
        given = _in_head_frame(given)
    if not isinstance(given, Mapping):
        raise TypeError(f"Expected an MNE object or sensor positions, got {type(given).__name__}.")
    return given


def _match(sites: Mapping[Any, Any], names: Sequence[str] | None, count: int) -> np.ndarray:
    if any(np.shape(position) != (3,) for position in sites.values()):
        raise ValueError("Each entry of positions must be three coordinates: x, y, z.")
    if names is None:
        if len(sites) != count:
            raise ValueError(
                f"The montage has {len(sites)} positions for {count} unnamed channels. "
                "Pass ch_names=, so that they can be matched."
            )
        return np.array(list(sites.values()), float)
    by_key = {site_key(str(name)): position for name, position in sites.items()}
    missing = (np.nan,) * 3
    keys = [derivation.key for derivation in read_montage(names).derivations]
    found = np.array(
        [sites.get(name, by_key.get(key, missing)) for name, key in zip(names, keys, strict=True)],
        float,
    )
    if not is_placed(found).any():
        if any(name in sites or key in by_key for name, key in zip(names, keys, strict=True)):
            empty = ", ".join(np.array(list("xyz"))[np.isnan(found).all(axis=0)])
            raise NothingPlaced(
                f"The positions have the channels' names, but no {empty or 'whole place'} "
                "for them. Each needs x, y and z: a flat layout will not do."
            )
        raise NothingPlaced(
            f"No channel name ({listing(names, 4)}) is among the positions' names "
            f"({listing(sites, 4)}). Rename the channels, or pass an array (channels, 3)."
        )
    return found


def _named_positions(name: Any) -> Any:
    if Path(name).is_file():
        return read_positions(Path(name))
    import mne

    builtin = [*mne.channels.get_builtin_montages(), "standard_1005", "standard_1020"]
    if _current_name(str(name)) not in builtin:
        raise ValueError(
            f"positions={str(name)!r} is neither a file nor a montage that MNE knows."
            f"{suggest(name, builtin)}"
        )
    return _builtin_montage(str(name))


def _current_name(name: str) -> str:
    """MNE 1.13 renamed the standard_* montages to colin27_*; either name works on any release."""
    import mne

    builtin = mne.channels.get_builtin_montages()
    spellings = (name.replace("standard_", "colin27_"), name.replace("colin27_", "standard_"))
    return next((spelling for spelling in spellings if spelling in builtin), name)


@lru_cache(maxsize=8)
@quiet()
def _builtin_montage(name: str) -> dict[str, np.ndarray]:
    import mne

    return _in_head_frame(mne.channels.make_standard_montage(_current_name(name)))


@lru_cache(maxsize=1)
def _builtin_sites(name: str) -> dict[str, np.ndarray]:
    return {site_key(site): position for site, position in _builtin_montage(name).items()}


@quiet()
def _in_head_frame(montage: Any) -> dict[str, np.ndarray]:
    """The positions that ``raw.set_montage`` would store, which pyprep's splines use."""
    import mne

    described = montage.get_positions()
    sites = described["ch_pos"] or {}
    if any(described[point] is None for point in ("nasion", "lpa", "rpa")):
        return dict(sites)
    transform = mne.channels.compute_native_head_t(montage)
    moved = mne.transforms.apply_trans(transform, np.array(list(sites.values())))
    return dict(zip(sites, moved, strict=True))
