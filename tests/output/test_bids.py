"""A derivative passes the official validator, and mne-bids reads it as it does the source."""

import datetime
import json
import os
import shutil
import subprocess
import sysconfig

import mne
import mne_bids
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import TEN_TWENTY, noise, quietly, recording, sim
from vendors import eeg_signals, events, scalp, write_edf

from gpubad._cli import main
from gpubad._output import fif

pytestmark = pytest.mark.usefixtures("batch_in_this_process")
DATE = datetime.datetime(1921, 3, 4, 5, 6, 7, 500, tzinfo=datetime.UTC)
EARS = {"nasion": [0, 0.1, 0], "lpa": [-0.08, 0, 0], "rpa": [0.08, 0, 0]}
# Each task's events.tsv, with spaces for tabs, and its events.json.
TABLES = {
    "coded": ("onset duration trial_type value\n2.0 0 n/a 1\n8.0 0 n/a 2", {}),
    "valued": (
        "onset duration value\n8.0 n/a 1\n2.0 0 2",
        {"value": {"Levels": {"1": "a", "2": "b"}}},
    ),
    "levels": (
        'onset duration trial_type value stim_file Note\n2 0 go 1 a.png "x\n9 0 go 2 n/a y',
        {"trial_type": {"Levels": {"go": "Go"}}, "Note": {"Description": "Mine"}},
    ),
    "marked": ("onset duration trial_type\n10 2 BAD_talk", {}),
    "none": (None, {}),
}


def spoiled(kind="eeg"):
    s = sim(32, 100, 20, faults={3: "flat"})
    s.data[:, 1000:1200] = 0
    s.data[31] = 0  # and it has no position, so it is dropped
    raw = s.to_raw().set_channel_types(dict.fromkeys(s.ch_names, kind)).set_meas_date(DATE)
    sites = dict(zip(s.ch_names[:31], s.positions, strict=False))
    frame = EARS | {"coord_frame": "head"} if kind == "eeg" else {"coord_frame": "mni_tal"}
    return raw.set_montage(mne.channels.make_dig_montage(sites, **frame), on_missing="ignore")


def write(raw, path, **options):
    options = options if raw.filenames[0] else {"format": "BrainVision", "allow_preload": True}
    return mne_bids.write_raw_bids(raw, path, overwrite=True, **options)


def add_eeg(root):
    for task, (table, described) in TABLES.items():
        path = write(spoiled(), mne_bids.BIDSPath("1", "a", task, datatype="eeg", root=root))
        if table:
            path.copy().update(suffix="events", extension=".tsv").fpath.write_text(
                table.replace(" ", "\t") + "\n"
            )
            (root / f"task-{task}_events.json").write_text(json.dumps(described))
        path.fpath.with_suffix(".json").rename(root / f"task-{task}_eeg.json")
        path.fpath.with_suffix(".json").write_text('{"RecordingDuration": 20}')
    (root / "stimuli").mkdir()
    (root / "stimuli" / "a.png").write_text("a picture")


def add_edf(root):
    """Without events.tsv or scans.tsv, so that mne-bids takes events and the date from the file."""
    extra = {"plain": [], "rates": [("SpO2", "%", 1, 95 + noise(21))], "late": []}
    for task, others in extra.items():
        x = scalp()
        x[4], x[:, 2000:2400] = 0, 0
        start = datetime.time(5, 6, 7, 250_000 * (task == "late"))
        file = write_edf(
            root.parent / "a.edf", eeg_signals(x) + others, [(3, 1, "go")], starttime=start
        )
        write(mne.io.read_raw(file), mne_bids.BIDSPath("2", None, task, datatype="eeg", root=root))
    for file in [*root.glob("sub-2/eeg/*_events.*"), *root.glob("sub-2/*scans.*")]:
        file.unlink()
    raw = mne.io.RawArray(scalp() * 1e-6, mne.create_info(TEN_TWENTY, 200, "eeg"))
    raw.set_montage("easycap-M1").export(root.parent / "a.set")
    write(mne.io.read_raw(root.parent / "a.set"), mne_bids.BIDSPath("3", None, "set", root=root))
    for file in root.glob("sub-3/eeg/*space*"):
        file.unlink()


def add_ieeg(root):
    path = write(spoiled("ecog"), mne_bids.BIDSPath("4", None, "x", datatype="ieeg", root=root))
    (root / "sub-4" / "ieeg" / "sub-4_photo.jpg").write_text("a picture")
    for file in list(path.directory.glob("*space*")):
        if file.name.endswith("coordsystem.json"):
            stated = json.loads(file.read_text()) | {"IntendedFor": "sub-4/ieeg/sub-4_photo.jpg"}
            file.write_text(json.dumps(stated))
    other = write(spoiled("ecog"), path.copy().update(subject="5"))
    for file in list(other.directory.glob("*space*")):
        twin = file.with_name(file.name.replace("fsaverage", "ACPC"))
        twin.write_text(file.read_text().replace("fsaverage", "ACPC"))


def add_others(root):
    """A subject and a session without a recording, and tables that recordings inherit."""
    for name in ("sub-7/beh/sub-7", "sub-1/ses-b/beh/sub-1_ses-b", "sub-1/ses-a/beh/sub-1_ses-a"):
        (root / name).parent.mkdir(parents=True)
        (root / f"{name}_task-x_beh.tsv").write_text("trial_type\ngo\n")
    with open(root / "participants.tsv", "a") as table:
        table.write(
            "sub-7"
            + "\tn/a" * (root / "participants.tsv").read_text().split("\n")[0].count("\t")
            + "\n"
        )
    with open(scans := root / "sub-1/ses-a/sub-1_ses-a_scans.tsv", "a") as table:
        table.write(
            "beh/sub-1_ses-a_task-x_beh.tsv"
            + "\tn/a" * scans.read_text().split("\n")[0].count("\t")
            + "\n"
        )
    (root / "sub-1" / "sub-1_sessions.tsv").write_text("session_id\nses-a\nses-b\n")
    next(root.glob("sub-1/ses-a/eeg/*coded_channels.tsv")).rename(root / "task-coded_channels.tsv")


def add_meg(root):
    raw = mne.io.read_raw(recording("kit157.sqd"))
    room = mne_bids.BIDSPath("emptyroom", "20120531", "noise", datatype="meg", root=root)
    write(raw, room)
    write(raw, mne_bids.BIDSPath("6", None, "x", datatype="meg", root=root), empty_room=room)


def errors(folder):
    scripts = sysconfig.get_path("scripts")
    validator = shutil.which("bids-validator-deno", path=scripts)
    if validator is None:
        pytest.skip("needs bids-validator-deno")
    offline = os.environ | {"DENO_NO_UPDATE_CHECK": "1", "NO_COLOR": "1"}
    done = subprocess.run(
        [validator, "--format", "json", folder], capture_output=True, env=offline, timeout=200
    )
    issues = json.loads(done.stdout)["issues"]["issues"]
    return [own for own in issues if own["severity"] == "error"]


def derive(root):
    out = root / "derivatives" / "gpubad"
    assert main(["batch", str(root), "--repair", "--local", "-o", str(out), "-j", "1"]) == 0
    return out


def assert_read_alike(root, out):
    """Returns the derivative's recordings, by subject and task."""
    found = {}
    for record in sorted(out.rglob("*_repair.json")):
        record = json.loads(record.read_text())
        source = mne_bids.get_bids_path_from_fname(next(root.glob(f"sub-*/**/{record['input']}")))
        clean = source.copy().update(root=out, description="clean", extension=None)
        if not clean.fpath.exists():
            clean.update(split=1)
        with quietly():
            before, after = (mne_bids.read_raw_bids(path) for path in (source, clean))
        before.drop_channels(record["dropped"])
        assert after.ch_names == before.ch_names and after.info["bads"] == record["left_bad"]
        assert after.get_channel_types() == before.get_channel_types()
        assert after.info["meas_date"] == before.info["meas_date"]
        assert [own for own in events(after) if own[1] != "BAD_gpubad"] == events(before)
        places = ([own["loc"][:3] for own in raw.info["chs"]] for raw in (before, after))
        assert_allclose(*map(np.nan_to_num, places), atol=1e-7)
        found[source.subject, source.task] = after, record
    return found


def test_eeg_and_ieeg(tmp_path):
    with quietly():
        for add in (add_eeg, add_edf, add_ieeg):
            add(root := tmp_path / "bids")
    add_others(root)
    out = derive(root)
    found = assert_read_alike(root, out)
    assert len(found) == 11 and errors(root) == [] and errors(out) == []
    for (subject, task), (raw, record) in found.items():
        bad = [
            (own["onset"], own["duration"])
            for own in raw.annotations
            if "BAD" in own["description"]
        ]
        assert bad == [(10, 2)] * (subject != "3")
        assert record["interpolated"] == {"2": ["Fz"], "3": []}.get(subject, ["E4"])
        assert raw.filenames[0].suffix == (".edf" if task in ("rates", "late") else ".eeg")
    stated = json.loads(next(out.rglob("*coded_desc-clean_eeg.json")).read_text())
    assert (stated["EEGChannelCount"], stated["SamplingFrequency"]) == (32, 100)
    table = next(out.rglob("*coded_desc-clean_events.tsv"))
    assert mne_bids.events_file_to_annotation_kwargs(table)["event_id"] == {"1": 1, "2": 2}
    assert len(list(out.glob("sub-5/ieeg/*_electrodes.tsv"))) == 2


def test_meg_in_parts(tmp_path, monkeypatch):
    with quietly():
        add_meg(root := tmp_path / "bids")
    monkeypatch.setattr(fif, "SPLIT_SIZE", "2MB")
    monkeypatch.setattr(fif, "_LONGEST_BUFFER_SECONDS", 0.1)
    out = derive(root)
    assert len(assert_read_alike(root, out)) == 2 and errors(root) == [] and errors(out) == []
    stated = json.loads(next(out.glob("sub-6/meg/*_meg.json")).read_text())
    assert (out / stated["AssociatedEmptyRoom"]).exists()
    parts = sorted(out.glob("sub-6/meg/*.fif"))
    assert parts[1].name == "sub-6_task-x_split-02_desc-clean_meg.fif"
