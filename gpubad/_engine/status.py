"""The verdict on the recording as a whole."""

from gpubad._common.checks import listing
from gpubad._engine.outcome import Outcome, layout_of_result
from gpubad._engine.recording import CUT_SHORT
from gpubad._spatial.clustering import quality_status
from gpubad._spatial.geometry import is_placed

# A recording that loses this share of its time to bad segments is not "ok".
_MUCH_LOST = 0.25
_NO_MAJORITY = "there is no healthy majority to confirm the verdicts"


def judge_recording(out: Outcome) -> None:
    """Set the clustering and the status from the bad channels."""
    judged = len(out.ch_names) - len(out.left_out)
    n_bad = len({*out.bads, *out.over_cap} - out.left_out.keys())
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
    out.clustering = layout.cluster(out.bads, out.must_drop)
    unplaced = [
        row
        for row in out.bads
        if row not in layout.outside and not is_placed(layout.positions[row])
    ]
    if out.clustering is None:
        out.skipped["clustering"] = "no channel positions; pass positions="
    elif unplaced:
        names = listing(out.ch_names[row] for row in unplaced)
        out.skipped["clustering"] = f"not run on {names}: no position; pass positions="
    out.status = quality_status(n_bad, judged, out.clustering)
    cut_short = any(note.startswith(CUT_SHORT) for note in out.notes)
    if (out.unreliable or lost > _MUCH_LOST or cut_short) and out.status == "ok":
        out.status = "warning"
    out.unreliable, out.notes = (list(dict.fromkeys(x)) for x in (out.unreliable, out.notes))
