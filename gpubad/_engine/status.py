"""The verdict on the recording as a whole."""

from gpubad._common.checks import listing
from gpubad._engine.outcome import Outcome, layout_of_result, only_bridged
from gpubad._engine.recording import CUT_SHORT
from gpubad._spatial.clustering import quality_status
from gpubad._spatial.geometry import is_placed

# A recording that loses this share of its time to bad segments is not "ok".
_MUCH_LOST = 0.25
# With this share of the electrodes in bridges, the cap has lost much of its detail.
_MUCH_BRIDGED = 0.25
_NO_MAJORITY = "there is no healthy majority to confirm the verdicts"
_SMEARED = "Bridges join much of the cap, which blurs maps, sources and connectivity."


def is_much_bridged(result: Outcome) -> bool:
    bridged = only_bridged(result)
    groups = (rows for rows in result.groups.get("bridged", []) if bridged.intersection(rows))
    joined = bridged.union(*groups)
    types = {result.ch_types[row] for row in joined}
    cap = [row for row, own in enumerate(result.ch_types) if own in types]
    # One bridge is a quarter of a headset.
    return len(bridged) > 1 and len(joined) >= _MUCH_BRIDGED * len({*cap} - result.left_out.keys())


def judge_recording(out: Outcome) -> None:
    """Set the clustering and the status from the bad channels."""
    judged = len(out.ch_names) - len(out.left_out)
    bridged = only_bridged(out)
    bads = [row for row in out.bads if row not in bridged]
    n_bad = len({*bads, *out.over_cap} - out.left_out.keys())
    out.unreliable = [why for why in out.unreliable if _NO_MAJORITY not in why]
    if 2 * n_bad > judged:
        out.unreliable.append(
            f"{n_bad} of {judged} channels are bad, so {_NO_MAJORITY}. Check the connectors, the "
            "reference, the ground and the units."
        )
    lost = sum(stop - start for start, stop in out.bad_segments) * out.sfreq / out.n_samples
    if lost > _MUCH_LOST:
        out.notes.append(f"{lost:.0%} of the recording is in bad segments.")
    layout = layout_of_result(out)
    out.clustering = layout.cluster(bads, out.must_drop)
    unplaced = [
        row for row in bads if row not in layout.outside and not is_placed(layout.positions[row])
    ]
    if out.clustering is None:
        out.skipped["clustering"] = "no channel positions; pass positions="
    elif unplaced:
        names = listing(out.ch_names[row] for row in unplaced)
        out.skipped["clustering"] = f"not run on {names}: no position; pass positions="
    out.status = quality_status(n_bad, judged, out.clustering)
    cut_short = any(note.startswith(CUT_SHORT) for note in out.notes)
    if smeared := is_much_bridged(out):
        out.notes.append(_SMEARED)
    if (out.unreliable or lost > _MUCH_LOST or cut_short or smeared) and out.status == "ok":
        out.status = "warning"
    out.unreliable, out.notes = (list(dict.fromkeys(x)) for x in (out.unreliable, out.notes))
