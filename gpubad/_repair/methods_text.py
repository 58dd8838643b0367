"""A repair in the words of a paper's methods section."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

_METHODS = {
    "auto": "its default method",
    "prep": "the criteria of PREP (Bigdely-Shamlo et al., 2015)",
    "relax": "the criteria of RELAX (Bailey et al., 2023)",
    "tiered": "its tiered method",
    "basic": "its basic criteria",
}
_WEIGHTS = {
    "splines": "spherical splines (Perrin et al., 1989)",
    "along the shaft": "a spline along the shaft",
    "regression": "ridge regression on the other channels",
}

Record = Mapping[str, Any]


def methods_text(record: Record) -> str:
    done = list(_done(record)) or ["No channel was changed."]
    return " ".join([*_found(record), *done, *_left(record)])


def _channels(names: Collection[str], what: str = "channel") -> str:
    return f"{len(names)} {what}{'s' * (len(names) != 1)} ({', '.join(names)})"


def _were(names: Collection[str], what: str = "channel") -> str:
    return f"{_channels(names, what)} {'was' if len(names) == 1 else 'were'}"


def _seconds(by_name: Mapping[str, Any]) -> str:
    return f"{sum(np.diff(spans).sum() for spans in by_name.values()):.1f} s"


def _found(record: Record) -> Iterator[str]:
    tool, settings = f"gpubad {record['gpubad']}", record["settings"] or {}
    among = f" among {record['n_channels']} channels" if record["n_channels"] else ""
    if record["method"] is not None:
        sensitivity = settings.get("sensitivity")
        how = _METHODS.get(record["method"], "a custom list of criteria")
        how += f" at a sensitivity of {sensitivity:g}" if sensitivity not in (None, 1) else ""
        yield f"Bad channels were detected{among} and repaired with {tool}, using {how}."
    elif record["settings"] is None:
        yield f"Bad channels were detected and repaired with {tool}."
    else:
        yield f"Bad channels were chosen beforehand{among}, and repaired with {tool}."
    if changed := [name for names in record["manual_changes"].values() for name in names]:
        yield f"The verdict on {_channels(changed)} was changed on review."
    if record["unreliable"] and settings.get("accept_unreliable") is False:
        yield "The detection was reported as unreliable, so only exact faults were acted on."
    elif record["unreliable"]:
        yield "The detection was reported as unreliable, and was acted on all the same."
    if record["together"]:
        count = len(record["together"]) + 1
        yield f"The {count} runs of the visit were repaired together."


def _done(record: Record) -> Iterator[str]:
    for own in record["restored"]:
        names = " and ".join(own["channels"])
        when = "from {:.1f} to {:.1f} s".format(*own["seconds"])
        if own["fault"] == "inverted":
            yield f"The inverted polarity of {names} was corrected {when}."
        else:
            yield f"The swapped channels {names} were exchanged {when}."
    if hum := record["hum_removed"]:
        hz = " and ".join(sorted({f"{own['hz']:.0f}" for own in hum.values()}))
        yield f"Line noise at {hz} Hz and its harmonics was subtracted from {_channels(hum)}."
    if jumps := record["jumps_removed"]:
        yield f"Jumps of the baseline were subtracted from {_channels(jumps)}."
    if whole := record["interpolated"]:
        yield f"{_were(whole)} interpolated throughout{_by(record, whole)}."
    if patched := record["interpolated_locally"]:
        when = f"during episodes only, for {_seconds(patched)} in all"
        yield f"{_were(patched)} interpolated {when}{_by(record, patched)}."
    if errors := [own["error"] for own in record["errors"].values() if own["error"] is not None]:
        low, high = f"{min(errors):.2f}", f"{max(errors):.2f}"
        yield (
            f"The expected error of interpolation was {low}{f' to {high}' * (low != high)} of the "
            "channel's standard deviation between 1 and 45 Hz."
        )
    if dropped := record["dropped"]:
        yield f"{_were(dropped)} removed."


def _by(record: Record, names: Collection[str]) -> str:
    methods = (record["errors"][name]["method"] for name in names if name in record["errors"])
    words = [_WEIGHTS.get(method, method) for method in dict.fromkeys(methods)]
    return f", by {' or '.join(words)}" if words else ""


def _left(record: Record) -> Iterator[str]:
    if marked := record["left_bad"]:
        yield f"{_were(marked)} left marked as bad."
    if left := {name: own for name, own in record["unrepaired"].items() if name not in marked}:
        yield f"In {_channels(left)}, {_seconds(left)} of bad data were annotated and left."
    if suspect := record["suspect"]:
        yield f"In {_channels(suspect)}, {_seconds(suspect)} of doubtful data were kept."
    if bridged := record["bridged"]:
        yield f"{_were(bridged, 'bridged channel')} kept."
    if segments := record["bad_segments"]:
        yield f"Segments in which most channels were bad took {np.diff(segments).sum():.1f} s."
    if record["rank"] is not None:
        yield f"The rank of the data was then {record['rank']}."
