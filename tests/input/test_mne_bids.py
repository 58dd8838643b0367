"""Marking MNE objects, and reading and writing BIDS sidecars."""

import datetime

import mne
import mne_bids
import numpy as np
import pytest
from support import quietly, sim

import gpubad
from gpubad._cli import main


@pytest.mark.parametrize("dated", [False, True])
def test_mark_bads(dated):
    s = sim(seconds=30, faults={9: "loud"})
    s.data[4, 1400:1800] = 0
    s.data[:, 3000:3400] = np.nan
    raw = (
        s.to_raw()
        .set_meas_date(datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC) if dated else None)
        .crop(2)
    )
    raw.set_annotations(mne.Annotations([20], [1], "BAD_old"))
    raw.info["bads"] = ["E30"]
    marked = gpubad.mark_bads(raw)
    assert (
        marked.info["bads"] == ["E30", "E5", "E10"]
        and raw.info["bads"] == ["E30"]
        and len(raw.annotations) == 1
    )
    notes = [
        (n["description"], n["onset"] - marked.first_time, n["duration"], n.get("ch_names", ()))
        for n in marked.annotations
    ]
    assert notes == [
        ("gpubad_dropout", 5, 2, ("E5",)),
        ("BAD_gpubad", 13, 2, ()),
        ("BAD_old", 20, 1, ()),
    ]
    assert np.isfinite(marked.get_data(reject_by_annotation="omit")).all()
    assert len(gpubad.mark_bads(marked).annotations) == 3


@pytest.fixture
def dataset(tmp_path):
    """A BrainVision recording, whose types, status and positions exist only in the sidecars."""
    s = sim(faults={9: "loud", 12: "inverted", 31: "hiss"})
    raw = s.to_raw().set_channel_types({"E32": "eog"})
    fiducials = {"nasion": [0, 0.1, 0], "lpa": [-0.1, 0, 0], "rpa": [0.1, 0, 0]}
    raw.set_montage(
        mne.channels.make_dig_montage(
            dict(zip(s.ch_names[:31], s.positions[:31], strict=True)),
            **fiducials,
            coord_frame="head",
        )
    )
    raw.info["bads"] = ["E1"]
    path = mne_bids.BIDSPath("01", task="rest", root=tmp_path / "bids", datatype="eeg")
    with quietly():
        path = mne_bids.write_raw_bids(raw, path, format="BrainVision", allow_preload=True)
    return s, path.fpath, path.find_matching_sidecar("channels", ".tsv")


def test_reading_uses_the_sidecars_and_changes_nothing(dataset):
    s, file, channels = dataset
    before = channels.read_bytes()
    result = gpubad.detect(file)
    assert (
        result.bads == [0, 9, 12]
        and result.by_criterion["manual"] == [0]
        and list(result.left_out) == [31]
    )
    np.testing.assert_allclose(result.positions[:31], s.positions[:31], atol=1e-6)
    assert channels.read_bytes() == before


@pytest.mark.parametrize(
    ("encoding", "end", "columns"),
    [("utf-8-sig", "\n", 99), ("utf-16", "\r\n", 99), ("cp1252", "\n", 3)],
)
def test_writing_keeps_everything_else(dataset, encoding, end, columns):
    _, file, channels = dataset
    rows = [line.split("\t")[:columns] for line in channels.read_text("utf-8-sig").splitlines()]
    rows = [[*row, '0.10 "é"' if number else "mine"] for number, row in enumerate(rows)]
    channels.write_text("".join("\t".join(row) + end for row in rows), encoding, newline="")
    assert main(["detect", str(file), "--write-bids"]) == 0
    written = channels.read_bytes()
    old, new = (
        [dict(zip(table[0], row, strict=True)) for row in table[1:]]
        for table in (rows, [line.split("\t") for line in written.decode(encoding).split(end)[:-1]])
    )
    for before, after in zip(old, new, strict=True):
        if before["name"] in ("E10", "E13"):
            assert after["status"] == "bad" and after["status_description"].startswith("gpubad: ")
            before = {key: value for key, value in before.items() if not key.startswith("status")}
        assert before.items() <= after.items()
    assert new[5]["status"] == "good"
    gpubad.write_bids_status(gpubad.detect(file))
    assert channels.read_bytes() == written


def test_mne_bids_reads_what_was_written_and_batch_takes_a_root(dataset, tmp_path, capsys):
    _, file, _ = dataset
    for _ in range(2):
        assert (
            main(["batch", str(tmp_path / "bids"), "--out", str(tmp_path / "out"), "--write-bids"])
            == 0
        )
    assert "1 recordings, 1 up to date" in capsys.readouterr().err
    with quietly():
        assert mne_bids.read_raw_bids(mne_bids.get_bids_path_from_fname(file)).info["bads"] == [
            "E1",
            "E10",
            "E13",
        ]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\tbad", "\tnoisy", "good, bad or n/a"),
        ("E7\tEEG", "E7\tEEG.", "Did you mean 'EEG'"),
        ("E7\t", "X7\t", "no row for E7"),
        ("E7\t", "E8\t", "twice"),
        ("name\t", "label\t", "columns name and type"),
    ],
)
def test_wrong_sidecar(dataset, old, new, message):
    _, file, channels = dataset
    channels.write_text(channels.read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(ValueError, match=message):
        gpubad.detect(file)
