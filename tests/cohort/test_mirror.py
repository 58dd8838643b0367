"""An output folder mirrors its study, and takes nothing from anybody."""

import csv
import json
import os
import shutil
from pathlib import Path

import mne_bids
import numpy as np
import pytest
from support import ROOT, quietly, sim, waves

import gpubad
from gpubad._cli import main
from gpubad._cohort.contents import stem_for

DATA = ROOT / "tests" / "data"


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch, batch_in_this_process):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def batch(capsys):
    def run(line, status=0):
        """What it printed."""
        assert main(["batch", *line.split()]) == status
        return "".join(capsys.readouterr())

    return run


def raw_of(seed):
    return sim(16, 100, 6, {3: "flat"}, seed).to_raw()


def save(path, seed):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    raw_of(seed).save(path, overwrite=True)


def save_bids(root, subject, seed):
    path = mne_bids.BIDSPath(subject, task="a", datatype="eeg", root=root)
    with quietly():
        return mne_bids.write_raw_bids(raw_of(seed), path, format="BrainVision", allow_preload=True)


def snapshot(folder="out"):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


def people(folder="out"):
    return sorted(
        file.name.split("_")[0].split("-")[0] for file in Path(folder).glob("clean/*.fif")
    )


def column(name, table="out/summary.csv"):
    with open(table, newline="") as file:
        return [
            row[name] for row in csv.DictReader(file, delimiter="," if ".csv" in table else "\t")
        ]


@pytest.fixture
def study(batch):
    for seed, name in enumerate(("ann", "bob", "cyd")):
        save(f"study/{name}_raw.fif", seed)
    batch("study -o out --repair --compare")


def test_a_moved_study_is_the_same_study(study, batch):
    Path("far").mkdir()
    os.rename("study", "far/renamed")
    assert "3 up to date" in batch("far/renamed -o out --repair")
    shutil.copytree("far/renamed", "copied")
    save("copied/bob_raw.fif", 7)
    assert "any more" not in batch("copied -o out --repair")
    os.rename("copied/ann_raw.fif", "copied/p01_raw.fif")
    assert "2 up to date" in batch("copied -o out --repair")
    assert people() == ["bob", "cyd", "p01"] and not list(Path("out").rglob("*ann*"))
    os.replace("copied/cyd_raw.fif", "copied/bob_raw.fif")
    assert "any more" not in batch("copied -o out --repair") and people() == ["bob", "p01"]


def test_a_part_of_the_study_or_an_addition_to_it(study, batch):
    save("study/site/ann_raw.fif", 5)
    assert "1 up to date" in batch("study/bob_raw.fif -o out --repair")
    batch("study/site -o out --repair")
    assert "4 up to date" in batch("study -o out --repair")
    assert people() == ["ann", "ann", "bob", "cyd"] and column("path")[-1] == "site/ann_raw.fif"


@pytest.mark.parametrize("flags", ["", "--repair"])
def test_another_study_is_refused(study, batch, flags):
    for seed, name in ((0, "ann"), (8, "bob"), (9, "dee")):  # they share a pilot
        save(f"other/{name}_raw.fif", seed)
    before = snapshot()
    assert "another study" in batch(f"other -o out {flags}", 1) and snapshot() == before
    assert "cyd_raw.fif is not in the source" in batch("other -o out --repair --overwrite")
    assert people() == ["ann", "bob", "cyd", "dee"]


@pytest.mark.parametrize("same_place", [False, True])
def test_a_second_dataset_does_not_replace_the_first(batch, same_place):
    for seed, (root, subject) in enumerate([("ill", "01"), ("ill", "02"), ("well", "01")]):
        save_bids(root, subject, seed)
        mne_bids.make_dataset_description(path=root, name=root, overwrite=True)
    batch("ill -o out --repair")
    before = snapshot()
    if same_place:  # as in a container
        os.rename("ill", "away")
        os.rename("well", "ill")
    assert "another study" in batch(f"{'ill' if same_place else 'well'} -o out --repair", 1)
    assert snapshot() == before


@pytest.mark.parametrize(
    "name", ["summary.csv", "README", "sub-01/eeg/sub-01_task-a_desc-clean_eeg.eeg"]
)
def test_files_that_are_there_already_stay(batch, name):
    save_bids("study", "01", 0)
    Path("out", name).parent.mkdir(parents=True)
    Path("out", name).write_text("theirs")
    assert name in batch("study -o out --repair", 1)
    assert snapshot() == {Path("out", name): b"theirs"}
    batch("study -o out --repair --overwrite")
    assert "source itself" in batch("study -o study --repair --overwrite", 1)


def test_two_recordings_with_one_clean_name_are_refused(batch):
    raw_of(1).export(save_bids("study", "01", 0).fpath.with_suffix(".edf"))
    assert "same file" in batch("study -o out --repair --overwrite", 1) and not snapshot()


@pytest.mark.parametrize("flags", ["", "--repair"])
def test_a_recording_that_fails_or_changes_keeps_no_stale_copy(study, batch, flags):
    os.truncate("study/ann_raw.fif", 300)
    save("study/bob_raw.fif", 7)
    batch(f"study -o out {flags}", 1)
    assert people() == ["bob", "cyd"][not flags :] and not list(Path("out").rglob("*ann*"))
    assert not Path("out/compare.csv").exists()


def test_what_is_withdrawn_is_named_each_time_and_left_out(study, batch):
    os.remove("study/bob_raw.fif")
    for _ in range(2):
        assert "bob_raw.fif is not in the source" in batch("study -o out --repair --compare")
        assert not any(
            b"bob" in Path("out", name).read_bytes()
            for name in ("summary.csv", "index.html", "compare.csv")
        )
    batch("study/bob_raw.fif -o out --repair", 1)
    assert "bob" in people()  # it may be all that is left
    for file in Path("out").rglob("bob*.*"):
        file.unlink()
    assert "bob" not in batch("study -o out --repair")


def test_a_derivative_loses_what_its_source_has_lost(batch):
    for seed, subject in enumerate(("01", "02")):
        save_bids("study", subject, seed)
    events = Path("study/sub-01/eeg/sub-01_task-a_events.tsv")
    events.write_text("onset\tduration\ttrial_type\n1\t0\tsecret\n")
    batch("study -o out --repair")
    assert len(list(Path("out").rglob("*scans.tsv"))) == 2 and list(Path("out").rglob("*events.*"))
    shutil.rmtree("study/sub-02")
    for file in (events, "study/sub-01/sub-01_scans.tsv", "study/README"):
        os.remove(file)
    said = batch("study -o out --repair")
    assert "sub-02_scans.tsv" in said and "sub-02_task-a_desc-clean_eeg.eeg" in said
    assert not [*Path("out").glob("sub-01/*scans*"), *Path("out").glob("README")]
    assert not any(b"secret" in content for content in snapshot().values())
    assert "1 up to date" in batch("study -o out --repair")


def test_a_cohort_takes_no_output_and_no_file_of_macos_for_a_recording(batch):
    save("study/ann_raw.fif", 0)
    source = save_bids("study/bids", "01", 1).fpath
    for file in (source, Path("study/ann_raw.fif")):
        file.with_name(f"._{file.name}").write_bytes(b"\0\5\26\7")
    for out in ("study/first", "study", "study", "study/second", "elsewhere"):
        assert "2 recordings" in batch(f"study -o {out} --repair --compare")
    assert "1 recordings" in batch("study/._ann_raw.fif study/ann_raw.fif study/first -o a")
    assert "2 recordings" in batch("study/first -o b")


def test_no_file_names_a_folder_above_the_study(batch, tmp_path):
    save_bids("clinic_of_ann/study", "01", 0)
    save_bids("clinic_of_ann/study", "02", 1).fpath.with_suffix(".eeg").unlink()
    for flags in ("--repair --together --compare", "--repair"):
        batch(f"{tmp_path}/clinic_of_ann/study -o out {flags}", 1)
    assert (
        column("path")[0] == "sub-01/eeg/sub-01_task-a_eeg.vhdr"
        and "missing" in column("remarks")[1]
    )
    for content in snapshot().values():
        assert b"clinic_of_ann" not in content and tmp_path.name.encode() not in content


@pytest.mark.skipif(os.name != "posix", reason="modes")
def test_a_private_dataset_gives_a_private_derivative(batch):
    save_bids("study", "01", 0)
    for file in snapshot("study"):
        file.chmod(0o600)
    batch("study -o out --repair")
    shown = [file for file in snapshot() if file.stat().st_mode & 0o077]
    assert all(file.parent.name == ".gpubad" and file.suffix != ".json" for file in shown)


def test_a_persons_mark_and_remark_survive(batch):
    path = save_bids("study", "01", 0)
    with quietly():
        mne_bids.mark_channels(path, ch_names=["E9"], status="bad", descriptions=["on a scar"])
        mne_bids.mark_channels(path, ch_names=["E4"], status="good", descriptions=["reseated"])
    for flags in ("--write-bids", "--local"):  # the second finds gpubad's own mark in the source
        batch(f"study -o out --repair {flags}")
        table = str(next(Path("out").rglob("*channels.tsv")))
        status, remarks = column("status", table), column("status_description", table)
        assert [row for row, own in enumerate(status) if own == "bad"] == [8]
        assert remarks[8] == "on a scar / gpubad: interpolated" and remarks[3].startswith(
            "reseated / "
        )
    for file in Path("study").rglob("*electrodes.tsv"):
        file.unlink()
    batch("study -o out --repair")
    assert column("status_description", table)[8] == "on a scar"


@pytest.mark.parametrize("linked", ["01", "02"])
def test_a_table_that_is_shared_through_a_link_is_not_written_through(linked, capsys):
    paths = {subject: save_bids("study", subject, 0) for subject in ("01", "02")}
    tables = {own: next(path.directory.glob("*channels.tsv")) for own, path in paths.items()}
    real = tables["02" if linked == "01" else "01"]
    before = real.read_bytes()
    tables[linked].unlink()
    tables[linked].symlink_to(real.resolve())
    assert main(["detect", str(paths["01"].fpath), "--write-bids"]) == (linked == "02")
    assert tables["02"].read_bytes() == before
    assert (b"gpubad" in tables["01"].read_bytes()) == (linked == "01")


def test_a_loaded_result_finds_its_table():
    path = save_bids("study", "01", 0)
    gpubad.detect(path.fpath).save("result.json")
    assert b"gpubad" in gpubad.write_bids_status(gpubad.Result.load("result.json")).read_bytes()


def stored_folder(number):
    """Never regenerate these. Their pages and samples are left out, which a run makes anew."""
    shutil.copytree(DATA / f"cohort-format-{number}", "out")
    Path("study").mkdir()
    np.savez("study/waves.npz", **waves())
    (result,) = Path("out").glob("*.json")
    result.with_suffix(".html").write_text("a report")
    Path(f"out/clean/{result.stem}_raw.fif").write_text("samples")
    return result


@pytest.mark.parametrize("number", [1, 2])
def test_a_stored_folder_is_taken_up_after_a_move(batch, number):
    result = stored_folder(number)
    assert gpubad.Result.load(result).bad_names == ["E2"]
    assert "any more" not in batch("study -o out --repair --method basic")
    assert list(Path("out").glob("*.json")) == [result] and people() == ["waves"]
    assert gpubad.Result.load(result).source == "waves.npz"


def test_a_folder_of_format_1_keeps_to_its_study(batch, tmp_path):
    result, source = stored_folder(1), str(tmp_path / "study" / "waves.npz")
    stem = stem_for(Path(source), source)
    for file in [*Path("out").rglob(f"{result.stem}*")]:
        text = file.read_text().replace("/data/study/waves.npz", json.dumps(source)[1:-1])
        file.unlink()
        file.with_name(file.name.replace(result.stem, stem)).write_text(
            text.replace(result.stem, stem)
        )
    Path("other").mkdir()
    np.savez("other/waves.npz", **waves(1))
    assert "another study" in batch("other -o out --repair --method basic", 1)
    batch("study -o out --repair --method basic")
    assert column("result") == [f"{stem}.json"] and people() == ["waves"]


@pytest.mark.parametrize(
    ("change", "why"), [({"cohort_format": 99}, "Upgrade"), ({"shared": {"../x": ""}}, "damaged")]
)
def test_a_list_that_cannot_be_trusted(study, batch, change, why):
    listed = Path("out/.gpubad/contents.json")
    listed.write_text(json.dumps(json.loads(listed.read_text()) | change))
    assert why in batch("study -o out", 1)


@pytest.mark.parametrize("name", ["README", "sub-01/eeg/sub-01_task-a_desc-clean_channels.tsv"])
def test_what_a_person_edits_in_a_derivative_is_not_lost(batch, name):
    save_bids("study", "01", 0)
    batch("study -o out --repair")
    edited = Path("out", name).read_bytes().replace(b"good\tn/a", b"bad\tseen by me") + b"\n"
    Path("out", name).write_bytes(edited)
    batch("study -o out --repair", int(name == "README"))
    assert name in batch("study -o out --repair --local", 1)
    assert Path("out", name).read_bytes() == edited
    batch("study -o out --repair --local --overwrite")
    assert Path("out", name).read_bytes() != edited
