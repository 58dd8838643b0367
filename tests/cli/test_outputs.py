"""What a command on one recording may replace, who may read its files, and what it leaves."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import mne
import pytest
from support import ROOT, python, quietly, sim

import gpubad
from gpubad._cli import main
from gpubad._common import drafts
from gpubad._output import fif, formats

posix = pytest.mark.skipif(os.name != "posix", reason="modes and signals")


@pytest.fixture(autouse=True)
def people(tmp_path, monkeypatch):
    """Two recordings of one name, cap and length."""
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(("ann", "bob")):
        Path(name).mkdir()
        sim(16, 100, 8, {3: "flat"}, seed).to_raw().save(f"{name}/eeg_raw.fif")


def gpubad_(line):
    return main(line.split())


def snapshot():
    return {file: file.read_bytes() for file in Path().rglob("*") if file.is_file()}


def assert_refused(line, capsys, why="--overwrite"):
    before = snapshot()
    capsys.readouterr()
    assert gpubad_(line) == 1
    assert why in capsys.readouterr().err and snapshot() == before


@pytest.mark.parametrize(
    ("theirs", "line"),
    [
        ("x.edf", "repair ann/eeg_raw.fif -o x.edf"),
        ("x.eeg", "repair ann/eeg_raw.fif -o x.vhdr"),
        ("x.vmrk", "repair ann/eeg_raw.fif -o x.vhdr"),
        ("x.html", "repair ann/eeg_raw.fif -o x.fif --report x.html"),
        ("x.edf", "detect ann/eeg_raw.fif --report x.edf"),
        ("x.fif", "demo --out x.fif"),
        ("x.html", "demo --report x.html"),
    ],
)
def test_a_file_of_somebody_elses_needs_overwrite(theirs, line, capsys, monkeypatch):
    Path(theirs).write_text("theirs")
    with monkeypatch.context() as patch:
        patch.setattr(gpubad._detect.detect, "run_detection", None)  # before any work
        assert_refused(line, capsys)
    assert gpubad_(f"{line} --overwrite") == 0 and Path(theirs).read_bytes() != b"theirs"
    assert gpubad_(line) == 0


def test_a_sitting_replaces_no_other(capsys):
    gpubad.detect("bob/eeg_raw.fif").save("x.json")
    for source in ("ann/eeg_raw.fif", "Amplifier"):
        assert_refused(f"watch {source} --out x.json", capsys)


@pytest.mark.parametrize("suffix", ["fif", "edf", "vhdr"])
def test_our_own_output_is_replaced_for_the_same_input_alone(suffix, capsys):
    flags = f"-o x.{suffix} --report x.html"
    assert gpubad_(f"repair ann/eeg_raw.fif {flags}") == 0
    assert gpubad_("repair ann/eeg_raw.fif -o x.bdf") == 0  # which takes over x.json
    os.rename("ann", "moved")
    assert gpubad_(f"repair moved/eeg_raw.fif {flags} --local") == 0
    assert gpubad_("repair moved/eeg_raw.fif -o x.bdf") == 0
    assert_refused(f"repair bob/eeg_raw.fif -o x.{suffix}", capsys)
    assert_refused("detect bob/eeg_raw.fif --report x.html", capsys)
    shutil.copy("bob/eeg_raw.fif", "x.vmrk" if suffix == "vhdr" else f"x.{suffix}")
    assert_refused(f"repair moved/eeg_raw.fif {flags}", capsys)


def test_another_recordings_record_is_left_alone(capsys):
    assert gpubad_("repair ann/eeg_raw.fif -o x.edf") == 0
    anns = Path("x.json").read_bytes()
    assert gpubad_("repair bob/eeg_raw.fif -o x.fif") == 0 and Path("x.json").read_bytes() == anns
    assert json.loads(Path("x.repair.json").read_text())["output"] == "x.fif"
    assert_refused("demo -o x.bdf", capsys)


@pytest.mark.parametrize("number", [1, 2])
def test_what_an_earlier_release_wrote_for_this_input_is_ours(number, capsys):
    record = json.loads((ROOT / "tests" / "data" / f"repair-format-{number}.json").read_text())
    Path("x.json").write_text(json.dumps(record | {"input": "ann/eeg_raw.fif", "output": "x.vhdr"}))
    for suffix in ("vhdr", "vmrk", "eeg"):
        Path(f"x.{suffix}").write_text("earlier")
    Path("x.html").write_text("<!DOCTYPE html>\n<title>eeg_raw.fif - gpubad</title>")
    assert_refused("repair bob/eeg_raw.fif -o x.vhdr", capsys)
    assert gpubad_("repair ann/eeg_raw.fif -o x.vhdr --report x.html") == 0


@pytest.mark.parametrize(
    ("flags", "why"),
    [
        ("-o hard_raw.fif", "an input"),
        ("-o x.fif --report settings.yaml --settings settings.yaml", "an input"),
        ("-o x.fif --report result.json --result result.json", "an input"),
        ("-o x.fif --report cap.csv --positions cap.csv", "an input"),
        ("-o x.vhdr --report x.eeg", "same file"),
        ("-o x.fif --report here/x.json", "same file"),
        ("-o x.fif --report bob", "folder"),
        ("-o x.fif --report nowhere/x.html", "does not exist"),
    ],
)
def test_what_overwrite_does_not_allow(flags, why, capsys):
    os.link("ann/eeg_raw.fif", "hard_raw.fif")
    os.symlink(".", "here")
    Path("settings.yaml").write_text("bad_channels:")
    Path("cap.csv").write_text("name,x,y,z\nE1,0,0,0.1\n")
    gpubad.detect("ann/eeg_raw.fif").save("result.json")
    assert_refused(f"repair ann/eeg_raw.fif {flags} --overwrite", capsys, why)


def test_python_does_not_save_over_the_recording():
    result = gpubad.detect("ann/eeg_raw.fif")
    for save in (result.save, result.save_report):
        with pytest.raises(ValueError, match="an input"):
            save("ann/eeg_raw.fif")


def test_a_file_that_appears_meanwhile_stays(monkeypatch):
    def write(repaired, path):
        Path("x.eeg").write_text("theirs")
        return original(repaired, path)

    original = formats.write
    monkeypatch.setattr(formats, "write", write)
    assert gpubad_("repair ann/eeg_raw.fif -o x.vhdr") == 1
    assert {file.name: file.read_text() for file in Path().glob("x.*")} == {"x.eeg": "theirs"}


@pytest.mark.parametrize("suffix", ["fif", "fif.gz"])
def test_the_parts_of_a_fif(suffix, monkeypatch, capsys, tmp_path):
    out, second = tmp_path / "ann" / f"x.{suffix}", Path(f"ann/x.{suffix}").with_name
    part = second(f"{out.stem}-1{out.suffix}")
    with monkeypatch.context() as patch:
        patch.setattr(fif, "SPLIT_SIZE", 2**20 + 30_000)
        patch.setattr(fif, "_LONGEST_BUFFER_SECONDS", 1)
        part.write_text("theirs")
        assert_refused(f"repair bob/eeg_raw.fif -o {out}", capsys)
        assert gpubad_(f"repair bob/eeg_raw.fif -o {out} --overwrite") == 0
    with (fif.fif_tags.gzip.open if suffix.endswith("gz") else open)(part, "rb") as file:
        assert tmp_path.name.encode() not in file.read()
    assert gpubad_(f"repair bob/eeg_raw.fif -o {out}") == 0 and not part.exists()


@pytest.mark.parametrize("suffix", ["fif", "edf", "vhdr"])
def test_nothing_written_names_a_folder(suffix, tmp_path, capsys):
    source = tmp_path / "ann" / "eeg_raw.fif"
    Path("out").mkdir()
    stored = gpubad.detect(source).to_dict() | {"source": str(source), "format_version": 2}
    Path("old.json").write_text(json.dumps(stored))
    line = f"repair {source} -o {tmp_path}/out/x.{suffix} --report out/x.html --result old.json"
    assert gpubad_(line) == 0
    result = gpubad.detect(source)
    result.parameters["reader_options"] = {"mrk": [str(source)]}
    result.save("out/result.json")
    result.save_report("out/report.html")
    capsys.readouterr()
    assert gpubad_(f"detect {source} --json") == 0
    written = [capsys.readouterr().out.encode(), *map(Path.read_bytes, Path("out").iterdir())]
    assert not [text for text in written if tmp_path.name.encode() in text or b"ann/" in text]


@posix
@pytest.mark.parametrize(
    ("source", "replaced", "expected"),
    [(0o644, None, 0o644), (0o400, None, 0o600), (0o640, 0o664, 0o660), (0o644, 0o600, 0o600)],
)
def test_outputs_are_no_more_readable_than_their_source(source, replaced, expected, request):
    mask = os.umask(0o022)
    request.addfinalizer(lambda: os.umask(mask))
    line = "repair ann/eeg_raw.fif -o x.vhdr --report x.html"
    if replaced:
        gpubad_(line)
    for file in Path().glob("x.*"):
        file.chmod(replaced)
    os.chmod("ann/eeg_raw.fif", source)
    assert gpubad_(line) == 0
    assert [file.stat().st_mode & 0o777 for file in Path().glob("x.*")] == [expected] * 5


@posix
@pytest.mark.parametrize("member", [True, False])
def test_another_group_gains_no_access(member, monkeypatch):
    if os.getuid():
        pytest.skip("only root can give a file to any group")
    os.chown("ann/eeg_raw.fif", -1, 4321)
    os.chmod("ann/eeg_raw.fif", 0o640)
    if not member:
        monkeypatch.setattr(os, "chown", lambda *_: open("/"))  # noqa: SIM115
    assert gpubad_("repair ann/eeg_raw.fif -o x.edf") == 0
    made = os.stat("x.edf")
    assert (made.st_gid == 4321, made.st_mode & 0o047) == (member, 0o040 * member)


STUCK = """
import sys, time
from gpubad._cli import main
from gpubad._output import formats
formats._read_back = lambda promise: time.sleep(200)
if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
"""


def stuck(line):
    """A command that has written its draft, and gets no further."""
    Path("stuck.py").write_text(STUCK)
    process = subprocess.Popen(
        [sys.executable, "stuck.py", *line.split()], stderr=subprocess.DEVNULL
    )
    while not any(
        name.endswith(".fif") and "draft" in top for top, _, names in os.walk(".") for name in names
    ):
        assert process.poll() is None
        time.sleep(0.02)
    return process


@posix
@pytest.mark.parametrize("line", ["repair ann/eeg_raw.fif -o x.fif", "batch ann --repair"])
def test_sigterm_leaves_no_draft(line):
    with stuck(line) as process:
        (draft,) = Path().rglob(".*draft")
        assert draft.stat().st_mode & 0o077 == 0
        process.terminate()
    assert process.returncode == 128 + signal.SIGTERM and not list(Path().rglob(".*draft"))
    assert gpubad_(line) == 0


@posix
def test_the_next_run_clears_what_a_killed_one_left_and_spares_a_running_one():
    with stuck("repair ann/eeg_raw.fif -o x.fif") as process:
        assert gpubad_("repair bob/eeg_raw.fif -o y.fif") == 0 and list(Path().glob(".*draft/*"))
        process.kill()
    assert gpubad_("repair bob/eeg_raw.fif -o y.fif") == 0 and not list(Path().glob(".*draft"))


def test_a_draft_from_another_machine_goes_when_its_work_is_redone(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(drafts.platform, "node", lambda: "another")
        with drafts.draft_folder(Path("x.fif")) as draft:
            pass
    draft.mkdir()
    assert gpubad_("repair bob/eeg_raw.fif -o y.fif") == 0 and draft.exists()
    assert gpubad_("repair bob/eeg_raw.fif -o x.fif") == 0 and not draft.exists()


@posix
def test_a_name_that_cannot_be_printed_fails_no_command(tmp_path):
    raw = sim(16, 100, 8, {3: "flat"}).to_raw().rename_channels({"E4": "Łuk"})
    with quietly():
        raw.export("ann/a.vhdr")
    shutil.copy("bob/eeg_raw.fif", os.fsdecode(b"ann/\xff_raw.fif"))
    out = tmp_path / "Łódź"
    done = python(
        "-m", "gpubad", "detect", tmp_path / "ann/a.vhdr", env={"PYTHONIOENCODING": "ascii"}
    )
    assert done.returncode == 0 and "\\u0141uk" in done.stdout
    assert gpubad_(f"batch ann --repair --together -j 1 -o {out}") == 0
    assert len(mne.io.read_raw(next(out.glob("clean/__raw*.fif"))).ch_names) == 16
