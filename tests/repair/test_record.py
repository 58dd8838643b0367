"""What the user is told of a repair."""

import csv
import json
import pickle

import mne
import numpy as np
import pytest
import scipy.io
from support import ROOT, nearest_to, noise, quietly, recording, sim
from vendors import eeg_signals, read, repair, scalp, write_edf

import gpubad
from gpubad._cli import main

ABOUT_FILES = {"written", "input", "input_digest", "output", "files"}


def session():
    s = sim(64, 200, 30, faults={3: "hiss", 9: "mains", 27: "inverted"})
    s.data[nearest_to(s, 50, 7)] = 0
    s.data[12, 2000:2400] = 0
    return s.to_raw()


def test_python_gives_the_record_that_the_command_saves(tmp_path):
    session().save(tmp_path / "a_raw.fif")
    saved = repair(tmp_path / "a_raw.fif", tmp_path / "b_raw.fif")
    raw = read(tmp_path / "a_raw.fif")
    clean, record = gpubad.repair(raw, return_record=True)
    given = record.to_dict()
    assert list(given) == list(saved)
    assert {key for key in saved if saved[key] != given[key]} <= ABOUT_FILES
    assert (given["method"], given["settings"]["learn"], given["n_channels"]) == ("auto", True, 64)
    values = np.linalg.svd(clean.get_data(), compute_uv=False)
    assert record.rank == np.sum(values > 1e-6 * values[0])

    record.save(tmp_path / "record.json")
    assert gpubad.RepairRecord.load(tmp_path / "record.json").to_dict() == given
    assert pickle.loads(pickle.dumps(record)).to_dict() == given
    with pytest.raises(ValueError, match=r"a_raw\.fif"):
        record.save(tmp_path / "a_raw.fif")
    gpubad.detect(raw).save(tmp_path / "result.json")
    with pytest.raises(ValueError, match="not the record"):
        gpubad.RepairRecord.load(tmp_path / "result.json")


def test_the_methods_text_says_what_was_done_and_no_more():
    raw = session()
    _, record = gpubad.repair(raw, return_record=True)
    text, done = record.methods_text(), record.to_dict()
    for part in (
        f"gpubad {gpubad.__version__}",
        "polarity of E28",
        "subtracted from 1 channel (E10)",
        "1 channel (E13) was interpolated during episodes only, for 2.0 s",
        f"({', '.join(done['dropped'])}) were removed",
        f"rank of the data was then {record.rank}",
    ):
        assert part in text
    listed = gpubad.repair(raw.pick(range(20)), ["E4"], return_record=True)[1].methods_text()
    assert "chosen beforehand" in listed and "1 channel (E4)" in listed and "splines" in listed
    assert not any(word in listed for word in ("detected", "regression", "episodes", "noise"))
    untouched = gpubad.repair(sim().to_raw(), return_record=True)[1].methods_text()
    assert "No channel was changed" in untouched and "interpolat" not in untouched


@pytest.mark.parametrize("number", [1, 2, 3])
def test_a_stored_record_has_a_methods_text(number):
    record = gpubad.RepairRecord.load(ROOT / "tests" / "data" / f"repair-format-{number}.json")
    assert "E38" in record.methods_text() and "None" not in record.methods_text()


def test_a_cohort_counts_its_channels(tmp_path, capsys, batch_in_this_process):
    session().save(tmp_path / "a_raw.fif")
    assert main(["batch", str(tmp_path / "a_raw.fif"), "-o", str(tmp_path / "o"), "--repair"]) == 0
    record = json.loads(next((tmp_path / "o" / "clean").glob("*.json")).read_text())
    dropped, replaced = len(record["dropped"]), len(record["interpolated"])
    (row,) = csv.DictReader((tmp_path / "o" / "summary.csv").read_text().splitlines())
    assert [int(row[f"n_{own}"]) for own in ("dropped", "replaced", "patched")] == [
        dropped,
        replaced,
        1,
    ]
    assert (
        dropped and f"{dropped} dropped, {replaced} replaced, 1 patched" in capsys.readouterr().out
    )


def test_the_commands_take_the_channels_type(tmp_path, capsys):
    seizure = scipy.io.loadmat(recording("other-systems/sz1_ict_clean.mat"))["ict_eeg_clean"].T
    np.save(source := tmp_path / "a.npy", seizure)
    record = repair(source, tmp_path / "a_raw.fif", "--sfreq", 400, "--ch-types", "ecog")
    assert set(read(tmp_path / "a_raw.fif").get_channel_types()) == {"ecog"}
    assert not record["left_bad"] + record["dropped"] + record["interpolated"]
    assert repair(source, tmp_path / "b_raw.fif", "--sfreq", 400)["dropped"] == []
    assert main(["detect", str(source), "--sfreq", "400", "--ch-types", "ecgo"]) == 1
    assert "ecog" in capsys.readouterr().err


def test_one_type_is_for_the_electrodes_of_a_file(tmp_path):
    others = [("ECG", "uV", 200, 50 * noise(4200)), ("Status", "", 200, np.arange(4200) // 900)]
    source = write_edf(tmp_path / "a.edf", eeg_signals(scalp()) + others)
    gpubad.detect(source, ch_types="seeg").save(tmp_path / "result.json")
    for flags in (["--ch-types", "seeg"], ["--result", tmp_path / "result.json"]):
        with quietly():
            repair(source, tmp_path / "b_raw.fif", *flags)
        types = mne.io.read_raw(tmp_path / "b_raw.fif").get_channel_types()
        assert types == ["seeg"] * 19 + ["eeg", "stim"]
