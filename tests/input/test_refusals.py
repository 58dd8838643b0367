"""Limits hold before memory is taken, and a refusal names its true cause in our own words."""

import os
import tracemalloc
import zipfile

import edfio
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import sim
from vendors import read, repair, scalp, write_brainvision, write_neuroscan

import gpubad


def archive(path, **shapes):
    """Headers that promise arrays, of which no more than a few bytes follow."""
    with zipfile.ZipFile(path, "w") as file:
        for name, shape in shapes.items():
            with file.open(f"{name}.npy", "w") as member:
                header = {"descr": "<f8", "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(member, header)
                member.write(bytes(800))
    return path


@pytest.mark.parametrize(
    ("shapes", "why"),
    [
        ({"data": (5000, 10**5)}, "limit is 4096"),
        ({"data": (10**7, 8)}, "transpose"),
        ({"data": (64, 10**12)}, "room for"),
        ({"data": (2, 50), "ch_names": (10**8,)}, "'ch_names' takes"),
        ({"a": (64, 10**6), "b": (64, 10**6)}, "name the samples"),
    ],
)
def test_an_archive_is_measured_before_it_is_inflated(tmp_path, shapes, why):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=why):
            gpubad.detect(archive(tmp_path / "a.npz", **shapes), 100)
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


def test_an_archives_other_arrays_are_not_read(tmp_path):
    source = archive(tmp_path / "a.npz", data=(2, 50), video=(10**6, 10**6))
    assert gpubad.detect(source, 100).n_samples == 50


@pytest.mark.parametrize(
    ("damage", "why"),
    [
        (lambda content: content[: len(content) // 2], "truncated"),
        (lambda content: content[:50], "truncated"),
        (lambda content: content[:864] + bytes([77, 0]) + content[866:], "16 or 32 bits"),
    ],
)
def test_neuroscan(tmp_path, damage, why):
    source = write_neuroscan(tmp_path / "a.cnt", scalp() * 10, 1)
    source.write_bytes(damage(source.read_bytes()))
    with pytest.raises(ValueError, match=why) as refusal:
        gpubad.detect(source)
    assert ".py" not in str(refusal.value) and "Error" not in str(refusal.value)


def test_a_hypnogram(tmp_path):
    stages = [edfio.EdfAnnotation(30 * number, 30, "Sleep stage W") for number in range(9)]
    edfio.Edf([], annotations=stages).write(tmp_path / "a.edf")
    with pytest.raises(ValueError, match="annotations and no signals"):
        gpubad.detect(tmp_path / "a.edf")


def test_positions_with_an_empty_column(tmp_path):
    s = sim(8, 100, 4)
    rows = (f"{name},{x},,{z}" for name, (x, _, z) in zip(s.ch_names, s.positions, strict=True))
    (tmp_path / "cap.csv").write_text("\n".join(["name,x,y,z", *rows]))
    with pytest.raises(ValueError, match="but no y for them"):
        gpubad.detect(s.data, 100, ch_names=s.ch_names, positions=tmp_path / "cap.csv")


@pytest.mark.parametrize("size", [1e200, 3e38, 1e-300])
def test_an_absurd_position_is_a_missing_one(size, capfd):
    s = sim(19, 100, 8, {3: "flat"})
    absurd, missing = (np.where(np.arange(19)[:, None] == 7, own, s.positions) for own in (size, 0))
    got, expected = (gpubad.repair(s.data, [3], positions=own) for own in (absurd, missing))
    assert np.array_equal(got, expected) and capfd.readouterr() == ("", "")


@pytest.mark.parametrize("size", [np.nan, 1e30])
def test_an_absurd_point_of_the_head_shape_is_not_fitted(size, capfd):
    s = sim(19, 100, 8, {3: "flat"})
    raw = s.to_raw()
    raw.info["dig"][-1]["r"][:] = size
    expected = gpubad.interpolate(s.data, [3], positions=s.positions)
    assert_allclose(gpubad.interpolate(raw, [3]).get_data(), expected, atol=1e-10)
    assert capfd.readouterr() == ("", "")


def test_a_reader_that_trips_is_not_quoted(tmp_path):
    source = write_brainvision(tmp_path / "a.vhdr", scalp())
    source.write_bytes(source.read_bytes().replace(b"=Fz,,0.1,", b"=Fz"))
    with pytest.raises(ValueError, match=r"damaged, truncated or in another format\.$"):
        gpubad.detect(source)


def test_absurd_samples():
    s = sim(19, 100, 8, {3: "flat"})
    with np.errstate(all="ignore"), pytest.raises(ValueError, match="too large to compute with"):
        gpubad.repair(s.data * 1e305, [3], sfreq=100, positions=s.positions)


@pytest.mark.parametrize("suffix", [".fif", ".vhdr"])
@pytest.mark.parametrize(("spare", "stated"), [(7, False), (0, False), (0, True)])
def test_a_cut_brainvision_file_is_not_ok(tmp_path, suffix, spare, stated):
    markers = [f"Stimulus,S  1,{200 * second},1,0" for second in range(1, 21)]
    source = write_brainvision(tmp_path / "a.vhdr", scalp(), markers=markers)
    if not stated:
        source.write_bytes(source.read_bytes().replace(b"DataPoints=4200\r\n", b""))
    os.truncate(tmp_path / "samples.dat", 2 * 19 * 2100 + spare)
    record = repair(source, out := tmp_path / f"b{suffix}")
    assert (
        record["status"] == "warning" and "ends before 10 of its markers" in record["not_kept"][0]
    )
    assert ("10 annotations outside" in str(record["not_kept"])) == (suffix == ".fif")
    assert read(out).n_times == 2100


def test_a_cut_file_that_holds_one_channel_after_another_is_refused(tmp_path):
    source = write_brainvision(tmp_path / "a.vhdr", scalp(), order="VECTORIZED")
    os.truncate(tmp_path / "samples.dat", 2 * 19 * 2100)
    with pytest.raises(ValueError, match="truncated"):
        gpubad.detect(source)
