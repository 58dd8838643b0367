"""A stored result belongs to its recording, and to the copies of that."""

import itertools
import json

import mne
import numpy as np
import pytest
from support import PHYSIONET, ROOT, quietly, real_raw, recording, sim, waves

import gpubad
from gpubad._cli import main
from gpubad._input.fingerprint import other_channels, shares_no_band
from gpubad._input.sources import ArraySource


def applies(result, source, folder):
    result.save(folder / "result.json")
    flags = ["-o", str(folder / "clean_raw.fif"), "--result", str(folder / "result.json")]
    return main(["repair", str(source), *flags, "--overwrite"]) == 0


def test_no_two_real_recordings_pass_for_one():
    raws = [real_raw(name).crop(0, 60) for name in PHYSIONET]
    results = [gpubad.detect(raw, method="basic") for raw in raws]
    for (one, result), (other, raw) in itertools.product(enumerate(results), enumerate(raws)):
        source = ArraySource(raw.get_data()[None])
        assert shares_no_band(result, source) == (one != other)
        assert len(other_channels(result, source)) > 60 or one == other


@pytest.mark.parametrize(
    "change",
    [
        lambda raw: raw.filter(1, 40),
        lambda raw: raw.notch_filter(60).set_eeg_reference(),
        lambda raw: raw.apply_function(lambda x: 1e6 * x + 5e4),
    ],
)
def test_a_result_from_a_processed_copy_applies_to_the_file(tmp_path, change):
    result = gpubad.detect(change(mne.io.read_raw(recording("S004R01.edf"), preload=True)))
    assert applies(result, recording("S004R01.edf"), tmp_path)
    assert not applies(result, recording("S001R01.edf"), tmp_path)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: sim(16, 100, 20, seed=1).data,
        lambda x: np.where(np.arange(2000) < 500, x, sim(16, 100, 20, seed=1).data),
        lambda x: sim(16, 100, 20).data,  # the same but for the fault
    ],
)
def test_other_samples_are_refused_and_another_format_is_not(tmp_path, spoil, capsys):
    s = sim(16, 100, 20, {3: "flat"})
    s.data[:, :200] = 0
    s.to_raw().save(tmp_path / "a_raw.fif")
    result = gpubad.detect(tmp_path / "a_raw.fif")
    s.to_raw().export(tmp_path / "copy.edf")
    mne.io.RawArray(spoil(s.data), s.to_raw().info).save(tmp_path / "b_raw.fif")
    assert not applies(result, tmp_path / "b_raw.fif", tmp_path)
    assert "another recording" in capsys.readouterr().err and not list(tmp_path.glob("clean*"))
    assert applies(result, tmp_path / "copy.edf", tmp_path)
    old = gpubad.Result.from_dict(result.to_dict() | {"format_version": 2})
    assert applies(old, tmp_path / "b_raw.fif", tmp_path)


def test_the_stored_fingerprint_still_knows_its_samples(tmp_path):
    result = gpubad.Result.load(ROOT / "tests" / "data" / "result-format-3.json")
    for seed in (0, 1):
        np.savez(tmp_path / "a.npz", **waves(seed))
        assert applies(result, tmp_path / "a.npz", tmp_path) == (seed == 0)


@pytest.mark.filterwarnings("ignore:The repair of")
@pytest.mark.parametrize("band", [(1, 40), (8, 12), (None, 6), (30, 45)])
def test_in_python_it_applies_to_a_filtered_or_resampled_copy(band):
    raw = real_raw("S004R01.edf").crop(0, 40.31)
    result = gpubad.Result.from_dict(json.loads(json.dumps(gpubad.detect(raw).to_dict())))
    for copy in (raw.filter(*band), raw.copy().resample(100), raw.copy().resample(250)):
        assert gpubad.mark_bads(copy, result).info["bads"] == result.bad_names != []
        assert np.any(
            gpubad.repair(copy, result, local=True).get_data("FT8") != copy.get_data("FT8")
        )
    for apply in (gpubad.repair, gpubad.mark_bads):
        with pytest.warns(gpubad.GpubadWarning, match="other samples"):
            apply(real_raw("S001R01.edf").crop(0, 40.31), result)


def test_a_loaded_result_finds_its_own_recording_and_no_namesake(tmp_path):
    for seed, name in enumerate(("ann", "bob", "results")):
        (tmp_path / name).mkdir()
        sim(16, 100, 8, {3: "hiss"}, seed).to_raw().save(tmp_path / name / "eeg_raw.fif")
    result, page = gpubad.detect(tmp_path / "bob" / "eeg_raw.fif"), tmp_path / "page.html"
    result.save(stored := tmp_path / "results" / "bob.json")
    result.save_report(page)
    expected = page.read_text()
    with quietly():
        gpubad.Result.load(stored).save_report(page)
    assert page.read_text() == expected and "For traces" not in expected
    (tmp_path / "bob" / "eeg_raw.fif").unlink()
    gpubad.Result.load(stored).save_report(page)
    assert "For traces" in page.read_text()
