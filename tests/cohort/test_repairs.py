"""`gpubad batch --repair`, and the picture of a cohort."""

import csv
import json

import mne
import mne_bids
import numpy as np
import pytest
from support import quietly, sim
from vendors import eeg_signals, events, scalp, write_edf

from gpubad._cli import main
from gpubad._cohort.pages import write_pages


def test_clean_copies_resume(tmp_path, capsys):
    for number in range(2):
        sim(16, 100, 6, faults={number: "flat"}).to_raw().save(tmp_path / f"s{number}_raw.fif")

    def up_to_date(*flags):
        assert main(["batch", str(tmp_path), "-o", str(tmp_path / "out"), "-j", "1", *flags]) == 0
        return int(capsys.readouterr().err.split()[2])

    assert [up_to_date("--repair"), up_to_date("--repair"), up_to_date()] == [0, 2, 2]
    first, second = sorted((tmp_path / "out" / "clean").glob("*.fif"))
    assert mne.io.read_raw(second).get_data("E2").std() > 1e-6
    first.write_text("damaged")
    assert [up_to_date("--repair"), up_to_date("--repair", "--local")] == [1, 0]
    assert main(["batch", str(tmp_path), "--local"]) == 1


def test_a_cohort_says_what_was_not_kept_on_every_run(tmp_path, capsys):
    write_edf(tmp_path / "a.edf", [*eeg_signals(scalp()), ("SpO2", "%", 1, range(21))])
    for _ in range(2):
        assert main(["batch", str(tmp_path), "-o", str(tmp_path / "out"), "--repair"]) == 0
        assert "a.edf: Not kept: The signals at 1 Hz are resampled" in capsys.readouterr().out
    for name in ("summary.csv", "index.html"):
        assert "unit of SpO2 (%)" in (tmp_path / "out" / name).read_text()


def test_a_bids_root_gives_a_derivative_that_mne_bids_reads(tmp_path):
    s = sim(32, 100, 20, faults={3: "flat"})
    s.data[:, 1000:1200] = 0
    raw = s.to_raw().set_annotations(mne.Annotations([4], [1], "cue"))
    fiducials = {"nasion": [0, 0.1, 0], "lpa": [-0.1, 0, 0], "rpa": [0.1, 0, 0]}
    sites = dict(zip(s.ch_names[:31], s.positions[:31], strict=True))
    raw._data[31] = 0
    raw.set_montage(
        mne.channels.make_dig_montage(sites, **fiducials, coord_frame="head"), on_missing="ignore"
    )
    path = mne_bids.BIDSPath("01", "a", "rest", root=tmp_path / "bids", datatype="eeg")
    with quietly():
        mne_bids.write_raw_bids(raw, path, format="BrainVision", allow_preload=True)
    out = tmp_path / "bids" / "derivatives" / "gpubad"
    assert main(["batch", str(path.root), "--repair", "-o", str(out)]) == 0
    assert json.loads((out / "dataset_description.json").read_text())["DatasetType"] == "derivative"
    (found,) = mne_bids.find_matching_paths(out, suffixes="eeg", extensions=".vhdr")
    with quietly():
        clean = mne_bids.read_raw_bids(found)
    assert clean.ch_names == s.ch_names and clean.info["bads"] == ["E32"]
    assert [text for _, text in events(clean)] == ["cue", "BAD_gpubad"]
    table = next(out.rglob("*_events.tsv")).read_text()
    rows = csv.DictReader(table.splitlines(), delimiter="\t")
    assert {(row["trial_type"], row["channel"]) for row in rows if row["channel"] != "n/a"} == {
        ("~gpubad_interpolated", "E4"),
        ("~gpubad_unrepaired", "E32"),
    }
    assert np.corrcoef(clean.get_data("E4")[0, :1000], sim(32, 100, 20).data[3, :1000])[0, 1] > 0.9
    assert np.allclose(clean.info["chs"][0]["loc"][:3], s.positions[0], atol=1e-6)
    assert main(["batch", str(path.root), "--repair", "-o", str(path.root)]) == 1


@pytest.mark.parametrize("often", [True, False])
def test_an_electrode_that_keeps_failing_is_named(tmp_path, often):
    names = ["Fp1", "Fp2", "C3", "C4", "<b>", "O1", "O2", "Pz"]
    rows = [
        {
            "recording": f"s{n}",
            "status": "ok",
            "channels": {
                (own.upper() + "." if n % 2 and own == "C3" else own): "flat"
                * (own == names[n] or (often and own == "C3" and n < 6))
                for own in names
            },
        }
        for n in range(8)
    ]
    write_pages(tmp_path, rows, None)
    page = (tmp_path / "index.html").read_text()
    assert ("C3 (bad in 6 of 8)." in page) == often == (
        "keep failing" in page
    ) and "<b>" not in page
