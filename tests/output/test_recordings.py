"""Every real recording goes to every format, and is compared by edfio, pyEDFlib and MNE."""

import csv
from datetime import UTC, timedelta

import mne
import numpy as np
import pyedflib
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from support import RECORDINGS, quietly, recording
from vendors import events, marks, read, read_edf, repair

import gpubad
from gpubad._cli import main

COMPANIONS = ("", ".md", ".fdt", ".locs", ".sfp", ".tsv")
NAMES = sorted(
    str(path.relative_to(RECORDINGS))
    for path in RECORDINGS.rglob("*.*")
    if path.suffix not in COMPANIONS
)
VOLTS = {"uV": 1e-6, "µV": 1e-6, "mV": 1e-3, "V": 1.0}


def signals(path):
    """By name: the values, in volts if they are voltages; their rate; and their step."""
    if path.suffix in (".edf", ".bdf"):
        raw, found = mne.io.read_raw(path), {}
        for own in read_edf(path).signals:
            scale = VOLTS.get(own.physical_dimension, 1.0)
            step = np.ptp(own.physical_range) / np.ptp(own.digital_range) * scale
            values = raw.get_data([own.label])[0] if own.label == "Status" else own.data * scale
            found[own.label] = (values, own.sampling_frequency, step * (own.label != "Status"))
        return found
    if path.suffix in (".csv", ".txt"):
        names, *rows = csv.reader(line for line in path.read_text().splitlines() if line[0] != "%")
        return {
            name.strip(): (np.array(cells, float) * (1e-6 if electrode else 1), None, 0)
            for name, cells in zip(names, zip(*rows, strict=True), strict=True)
            for electrode in ["EXG" in name or name[:2] in ("TP", "AF")]
            if not name.strip().lower().startswith(("time", "sample", "not used"))
        }
    if path.suffix == ".npz":
        with np.load(path) as stored:
            rows = zip(stored["ch_names"].tolist(), stored["data"].astype(float), strict=True)
            scale = VOLTS[str(stored.get("units", "V"))]
            return {name: (values * scale, float(stored["sfreq"]), 0) for name, values in rows}
    raw = mne.io.read_raw_egi(path) if path.suffix == ".raw" else read(path)
    rows = zip(raw.ch_names, raw.get_data(), strict=True)
    return {name: (values, raw.info["sfreq"], 0) for name, values in rows}


def start_of(path, raw):
    if path.suffix not in (".edf", ".bdf"):
        return raw.info["meas_date"]
    fraction = read_edf(path).starttime.microsecond
    return raw.info["meas_date"].astimezone(UTC) + timedelta(microseconds=fraction)


def untouched(record, name, total, rate):
    mask = np.full(total, name not in record["interpolated"])
    spans = [own["seconds"] for own in record["restored"] if name in own["channels"]]
    spans += record["hum_removed"].get(name, {}).get("seconds", [])
    spans += [(start, total / rate) for start in record["jumps_removed"].get(name, [])]
    for start, stop in spans + record["interpolated_locally"].get(name, []):
        mask[round(start * rate) : round(stop * rate)] = False
    return mask


def openable(path, folder):
    """gpubad reads no bare MATLAB matrix."""
    if path.suffix != ".mat":
        return path
    matrix = max(scipy.io.loadmat(path).values(), key=np.size).T
    names = [f"G{n + 1}" for n in range(len(matrix))]
    np.savez(folder / "a.npz", data=matrix, sfreq=400, ch_names=names, units="uV")
    return folder / "a.npz"


@pytest.mark.parametrize("name", NAMES or ["S001R01.edf"])
def test_to_every_format(tmp_path, monkeypatch, name):
    if name in NAMES[1::2]:  # as if it were long; the others are too short for most kernels
        monkeypatch.setenv("GPUBAD_KERNELS", "1")
    with quietly():
        compare_every_format(openable(recording(name), tmp_path), tmp_path)


def compare_every_format(source, folder):
    before, result = signals(source), gpubad.detect(source)
    result.save(folder / "result.json")
    flags = ("--result", folder / "result.json")
    expected, by_mne = None, source.suffix in (".edf", ".bdf", ".set", ".sqd")
    if by_mne:
        raw = read(source)
        expected = gpubad.repair(raw, result)
        start = start_of(source, raw)
        repaired = dict(zip(expected.ch_names, expected.get_data(), strict=True))
    for suffix in (".fif", ".edf", ".bdf", ".vhdr"):
        out = folder / f"clean{suffix}"
        if "mag" in result.ch_types and suffix != ".fif":
            assert main(["repair", str(source), "-o", str(out)]) == 1 and not out.exists()
            continue
        record, after = repair(source, out, *flags), signals(out)
        names = [own for own in result.ch_names if own not in record["dropped"]]
        assert len(after) == len(names)
        assert list(after) == names or "renamed" in str(record["not_kept"])
        for own, (got, rate, step) in zip(names, after.values(), strict=True):
            values, old_rate, _ = before.get(own, (None, 0, 0))
            if values is None:  # a column whose name occurs twice
                continue
            got = got[:: round(rate / (old_rate or rate))]
            assert len(got) == len(values) or "samples are added" in str(record["not_kept"])
            got, same = got[: len(values)], untouched(record, own, len(values), old_rate or rate)
            if suffix == source.suffix and "is changed" not in str(record["notes"]):
                assert_array_equal(got[same], values[same])
            close = {
                "rtol": 2e-7,
                "atol": 0.5001 * step + 1e-12 * np.abs(values).max(),
                "err_msg": own,
            }
            assert_allclose(got[same], values[same], **close)
            if by_mne and not same.all() and "clipped" not in str(record["not_kept"]):
                assert_allclose(got, repaired[own], **close)
        if by_mne:
            written = mne.io.read_raw(out)
            kept = [
                (sample, text.split("/")[-1] if suffix == ".vhdr" else text)
                for sample, text in events(written)
            ]
            assert sorted(kept) == events(expected)
            if "record alone" not in str(record["not_kept"]):
                assert marks(written) == marks(expected)
            assert start in (None, start_of(out, written))
        if suffix in (".edf", ".bdf") and opens_strictly(source):
            assert opens_strictly(out)
        if suffix == source.suffix and not any(record[key] for key in CHANGES):
            assert out.read_bytes() == source.read_bytes()


CHANGES = ("dropped", "interpolated", "interpolated_locally", "restored", "bad_segments")
CHANGES += ("hum_removed", "jumps_removed", "unrepaired", "suspect")


def opens_strictly(path):
    try:
        if path.suffix in (".edf", ".bdf"):
            pyedflib.EdfReader(str(path)).close()
    except OSError:
        return False
    return True
