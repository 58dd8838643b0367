"""One clean recording's sidecars: the source's, changed where the repair changes what they say."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gpubad._input import bids_layout
from gpubad._input.bids import BY_HAND, ChannelTable, with_remark
from gpubad._input.text.decoding import MISSING
from gpubad._output.bids import names
from gpubad._output.bids.events import event_files
from gpubad._output.bids.tables import json_text, table_text
from gpubad._output.formats import Written
from gpubad._output.repaired import Repaired

# The types that each count of the JSON sidecar covers.
_COUNTED = {"MEG": "MEG(MAG|GRAD.*)", "MEGREF": "MEGREF.*", "EOG": "[HV]?EOG", "Trigger": "TRIG"}


def write_sidecars(
    repaired: Repaired, draft: Path, record: Mapping[str, Any], written: Written
) -> list[str]:
    """Beside the `draft`, with what is inherited spelled out. Returns notes."""
    source, timeline = Path(str(repaired.recording.name)), repaired.timeline
    own = timeline.moved(timeline.events, written.starts)
    marks = timeline.moved(repaired.channel_marks, written.starts)
    files: dict[str, bytes] = {}
    notes: list[str] = []
    # Without a table mne-bids reads the file's annotations, to which BrainVision adds a type.
    unmarked = draft.suffix == ".bdf" and (record["bad_segments"] or marks)  # it stays plain
    if draft.suffix == ".vhdr" or unmarked or bids_layout.sidecar_of(source, "events.tsv"):
        files, notes = event_files(source, own, record["bad_segments"], marks, written)
    dropped = []
    if found := bids_layout.sidecar_of(source, "channels.tsv"):
        table = ChannelTable.read(found)
        dropped = [table.cell(table.rows[name], "type").upper() for name in record["dropped"]]
        notes += _remarks_on(record["dropped"], table)
        files["channels.tsv"] = _channels(
            table, record, dict(zip(repaired.names, written.names, strict=True))
        )
    if described := bids_layout.stated(source, "channels.json"):
        files["channels.json"] = json_text(described)
    ending = f"{bids_layout.suffix_of(source)}.json"
    if described := bids_layout.stated(source, ending):
        if len(timeline.recorded) > 1 and "RecordingDuration" in described:
            described["RecordingDuration"] = written.seconds
        files[ending] = json_text(_described(described, source, dropped))
    for ending, content in files.items():
        draft.with_name(f"{names.clean_stem(source)}_{ending}").write_bytes(content)
    return notes


def _described(stated: dict[str, Any], source: Path, dropped: list[str]) -> dict[str, Any]:
    for key, count in stated.items():
        if key.endswith("ChannelCount") and isinstance(count, int):
            kind = key.removesuffix("ChannelCount")
            pattern = _COUNTED.get(kind, re.escape(kind.upper()))
            stated[key] = max(count - sum(bool(re.fullmatch(pattern, own)) for own in dropped), 0)
    done = f"Bad channels repaired by gpubad; see {names.record_name(source)}."
    return stated | {"Description": f"{stated.get('Description', '')} {done}".strip()}


def _remarks_on(dropped: list[str], table: ChannelTable) -> list[str]:
    """Their rows go, so the record keeps these."""
    cells = ((name, table.cell(table.rows[name], "status_description")) for name in dropped)
    return [
        f"{name} is dropped. channels.tsv said of it: {remark}"
        for name, remark in cells
        if remark.lower() not in MISSING
    ]


def _marked_by_a_person(name: str, table: ChannelTable, record: Mapping[str, Any]) -> bool:
    """No interpolation answers a reason such as "outside the brain"."""
    by_hand = any(why.startswith(BY_HAND) for why in record["reasons"].get(name, ()))
    return by_hand and not table.was_found_bad(name)


def _channels(table: ChannelTable, record: Mapping[str, Any], renamed: Mapping[str, str]) -> bytes:
    table.add_column("status")
    table.add_column("status_description")
    done = dict.fromkeys(record["interpolated_locally"], "interpolated during its episodes")
    done |= dict.fromkeys(record["hum_removed"], "hum removed")
    done |= dict.fromkeys(record["jumps_removed"], "jumps removed")
    done |= {name: "restored" for own in record["restored"] for name in own["channels"]}
    done |= dict.fromkeys(record["interpolated"], "interpolated")
    # The standard's columns are in lower case, and a dataset's own keep their spelling.
    spelled = [table.cell(table.header_line, column) for column in table.columns]
    own = ("name", "type", "status", "status_description")
    headings = [
        key if key in own else name for key, name in zip(table.columns, spelled, strict=True)
    ]
    rows = []
    for name, line in table.rows.items():
        cells = {
            new: table.cell(line, key) for key, new in zip(table.columns, headings, strict=True)
        }
        if name in done:
            remark = with_remark(cells["status_description"], done[name])
            cells |= {"status": "good", "status_description": remark}
        if name in record["left_bad"] or _marked_by_a_person(name, table, record):
            cells["status"] = "bad"
        rows += [] if name in record["dropped"] else [cells | {"name": renamed.get(name, name)}]
    return table_text(headings, rows)
