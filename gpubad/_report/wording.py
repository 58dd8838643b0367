"""A result in words, for the terminal and for pages."""

import numpy as np

from gpubad._common.checks import listing
from gpubad._common.spans import times_in_words
from gpubad._engine.outcome import Outcome, only_bridged

#: A good channel with this badness is worth a look.
NEAR_MISS = 0.8


def headline(result: Outcome) -> str:
    judged = len(result.ch_names) - len(result.left_out.keys() - result.bads)
    trust = ", UNRELIABLE" if result.unreliable else ""
    wanted = [criterion["name"] for criterion in result.parameters.get("criteria", [])]
    idle = [name for name in wanted if name in result.skipped and name not in result.by_criterion]
    most = f"; {len(idle)} of {len(wanted)} criteria could not run" * (2 * len(idle) > len(wanted))
    bridged = len(only_bridged(result))
    apart = f"; {bridged} only bridged" * bool(bridged)
    return (
        f"{len(result.bads)} of {judged} channels bad "
        f"(method {result.parameters['method']}, status {result.status}{trust}{apart}{most})"
    )


def criteria_of(result: Outcome, row: int) -> list[str]:
    return [name for name, rows in result.by_criterion.items() if row in rows]


def near_misses(result: Outcome) -> list[int]:
    ranked = np.argsort(-result.badness, kind="stable").tolist()
    return [row for row in ranked if NEAR_MISS <= result.badness[row] < 1][:8]


def remarks(result: Outcome) -> list[tuple[str, str]]:
    """Everything but the bad channels, as (heading, text)."""
    names = result.ch_names
    lines = [("Unreliable", why) for why in result.unreliable]
    if result.over_cap:
        lines.append(("Over the cap", ", ".join(names[row] for row in result.over_cap)))
    near = ", ".join(f"{names[row]} ({result.badness[row]:.2f})" for row in near_misses(result))
    lines += [("Near misses", near)] if near else []
    passing = [
        row for row in result.episodes if row not in result.bads and row not in result.over_cap
    ]
    passing.sort(key=lambda row: -float(np.diff(result.episodes[row]).sum()))
    times = (f"{names[row]} ({times_in_words(result.episodes[row], 1)})" for row in passing)
    lines += [("Episodes in good channels", listing(times, 4))] if passing else []
    if result.clustering and result.clustering["warning"]:
        lines.append(("Clustering", result.clustering["warning"]))
    if result.bad_segments:
        lost = sum(stop - start for start, stop in result.bad_segments)
        lines.append(("Bad segments", f"{len(result.bad_segments)} left out, {lost:.1f} s in all"))
    for why in dict.fromkeys(result.left_out.values()):
        same = [names[row] for row, own in result.left_out.items() if own == why]
        lines.append(("Left out", f"{listing(same, 8)} ({why})"))
    for why in dict.fromkeys(result.skipped.values()):
        same = [name for name, own in result.skipped.items() if own == why]
        lines.append(("Skipped", f"{', '.join(same)}: {why}"))
    return lines + [("Note", note) for note in result.notes]


def as_text(result: Outcome) -> str:
    width = max(map(len, result.bad_names), default=0)
    lines = [f"{result.source}: {headline(result)}" if result.source else headline(result)]
    for row in result.bads:
        found = ", ".join(criteria_of(result, row))
        lines.append(
            f"  {result.ch_names[row]:<{width}}  [{found}] {'; '.join(result.reasons[row])}"
        )
    lines += [f"{heading}: {text}" for heading, text in remarks(result)]
    return for_terminal(lines)


def for_terminal(lines: list[str]) -> str:
    """Names come from files, and must not steer the terminal."""
    return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)
