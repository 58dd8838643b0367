"""Clean recordings of a BIDS dataset, as a derivative dataset with the sidecars that they need."""

import csv
import io
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gpubad._common.limits import MAX_SIDECAR_BYTES
from gpubad._common.version import __version__
from gpubad._common.writing import write_whole
from gpubad._input import bids
from gpubad._input.text import decoding

_BIDS_VERSION = "1.9.0"


def _stem(path: Path) -> tuple[str, str]:
    """The entities of the clean recording, and its suffix: "eeg", "meg" or "ieeg"."""
    entities, suffix = path.name.split(".")[0].rsplit("_", 1)
    return re.sub(r"_(split|desc)-[^_]+", "", entities) + "_desc-clean", suffix


def clean_path(path: Path, root: Path, out: Path) -> Path:
    """BIDS allows FIF for MEG alone."""
    entities, suffix = _stem(path)
    name = f"{entities}_{suffix}{'.fif' if suffix == 'meg' else '.vhdr'}"
    return out / path.absolute().parent.relative_to(root) / name


def record_name(path: Path) -> str:
    return f"{_stem(path)[0]}_repair.json"


def describe_dataset(root: Path, out: Path) -> None:
    """Refuses a folder that holds any other dataset, such as the source itself."""
    description = out / "dataset_description.json"
    if description.exists() and b'"gpubad"' not in description.read_bytes():
        raise ValueError(f"{out} holds another dataset. Choose a new --out for the derivative.")
    content = {
        "Name": f"{root.name}, with its bad channels repaired",
        "BIDSVersion": _BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "gpubad", "Version": __version__}],
        "SourceDatasets": [{"URL": root.as_uri()}],
    }
    write_whole(description, json.dumps(content, indent=1) + "\n")
    write_whole(out / ".bidsignore", "/*.html\n/*.csv\n/*-*.json\n*_repair.json\n")
    for name in ("participants.tsv", "participants.json"):
        if (root / name).is_file():
            write_whole(out / name, (root / name).read_bytes())


def write_sidecars(path: Path, clean: Path, record: Mapping[str, Any], sfreq: float) -> None:
    """The source's sidecars, changed where the repair has changed what they describe."""
    entities, suffix = _stem(path)
    if source := bids.sidecar_of(path, suffix, ".json"):
        stated = json.loads(decoding.read_text(source, MAX_SIDECAR_BYTES))
        if record["dropped"]:
            stated = {key: own for key, own in stated.items() if not key.endswith("ChannelCount")}
        stated["Description"] = f"Bad channels repaired by gpubad; see {record_name(path)}."
        write_whole(clean.with_suffix(".json"), json.dumps(stated, indent=1) + "\n")
    if source := bids.sidecar_of(path, "channels", ".tsv"):
        write_whole(clean.with_name(f"{entities}_channels.tsv"), _channels(source, record))
    events = _events(bids.sidecar_of(path, "events", ".tsv"), record["bad_segments"], sfreq)
    if events:
        write_whole(clean.with_name(f"{entities}_events.tsv"), events)
    if source := bids.sidecar_of(path, "events", ".json"):
        write_whole(clean.with_name(f"{entities}_events.json"), source.read_bytes())
    for kind in (("electrodes", ".tsv"), ("coordsystem", ".json")):
        if source := bids.sidecar_of(path, *kind):
            write_whole(clean.with_name(source.name), source.read_bytes())


def _channels(source: Path, record: Mapping[str, Any]) -> str:
    table = bids.ChannelTable.read(source)
    table.add_column("status")
    table.add_column("status_description")
    done = dict.fromkeys(record["interpolated_locally"], "interpolated during its episodes")
    done |= {name: "restored" for own in record["restored"] for name in own["channels"]}
    done |= dict.fromkeys(record["interpolated"], "interpolated")
    rows = []
    for name, line in table.rows.items():
        cells = {column: table.cell(line, column) or "n/a" for column in table.columns}
        if name in done:
            cells |= {"status": "good", "status_description": f"gpubad: {done[name]}"}
        elif name in record["left_bad"]:
            cells["status"] = "bad"
        rows += [] if name in record["dropped"] else [cells]
    return _table(table.columns, rows)


def _events(source: Path | None, segments: list[list[float]], sfreq: float) -> str:
    """mne-bids takes the annotations from this table, so the bad segments must be in it too."""
    if source is None:
        return ""
    reader = csv.DictReader(
        io.StringIO(decoding.read_text(source, MAX_SIDECAR_BYTES)), delimiter="\t"
    )
    rows: list[dict[str, Any]] = list(reader)
    columns = list(reader.fieldnames or ["onset", "duration"])
    # Without a trial_type, it names events by their value.
    label = "value" if "trial_type" not in columns and "value" in columns else "trial_type"
    columns += [label] if segments and label not in columns else []
    for start, stop in segments:
        rows.append(
            {
                "onset": start,
                "duration": stop - start,
                "sample": round(start * sfreq),
                label: "BAD_gpubad",
            }
        )
    rows.sort(key=lambda row: decoding.parse_number(str(row["onset"])) or 0.0)
    return _table(columns, rows)


def _table(columns: list[str], rows: list[dict[str, Any]]) -> str:
    buffer = io.StringIO()
    writer = csv.DictWriter(buffer, columns, "n/a", "ignore", delimiter="\t", lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return buffer.getvalue()
