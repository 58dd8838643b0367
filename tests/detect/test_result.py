"""Saving and showing a result."""

import json
import os

import numpy as np
import pytest
from support import METHODS, ROOT, faulty, run

import gpubad


def test_format_1_always_loads():
    """Never regenerate this file: it stands for what users have stored."""
    path = ROOT / "tests" / "data" / "result-format-1.json"
    stored, result = json.loads(path.read_text()), gpubad.Result.load(path)
    again = result.to_dict()
    assert stored.pop("format_version") == 1 and {key: again[key] for key in stored} == stored
    assert result.bad_names == ["E2", "E3", "E6"] and result.spans == {5: [(1.0, 2.0)]}
    assert gpubad.plan_repair(result).interpolate == [1, 2, 5] and "E3" in result._repr_html_()


def test_format_1_gains_the_episodes_that_it_knew():
    result = gpubad.Result.load(ROOT / "tests" / "data" / "result-format-1.json")
    whole = [(0.0, result.n_samples / result.sfreq)]
    manual = result.by_criterion["manual"]
    expected = {row: whole for row in (1, 2) if row not in manual} | {5: [(1.0, 2.0)]}
    assert result.episodes == expected and result.to_dict()["format_version"] == 3


def test_format_2_always_loads():
    """Never regenerate this file either."""
    path = ROOT / "tests" / "data" / "result-format-2.json"
    stored, result = json.loads(path.read_text()), gpubad.Result.load(path)
    again = result.to_dict()
    assert stored.pop("format_version") == 2 and {key: again[key] for key in stored} == stored
    assert result.bad_names == ["E2"] and result.episodes == {1: [(0.0, 20.0)], 4: [(5.0, 6.0)]}
    assert result.fingerprint is None


def test_format_3_always_loads():
    """Nor this one."""
    path = ROOT / "tests" / "data" / "result-format-3.json"
    stored, result = json.loads(path.read_text()), gpubad.Result.load(path)
    again = result.to_dict()
    assert stored.pop("format_version") == 3 and {key: again[key] for key in stored} == stored
    assert (result.source, result.bad_names) == ("waves.npz", ["E2"])


@pytest.mark.parametrize("method", METHODS)
def test_round_trip_and_views(tmp_path, method):
    result = run(faulty(), method=method)
    result.save(tmp_path / "a.json")
    loaded = gpubad.Result.load(tmp_path / "a.json")
    assert loaded.to_dict() == result.to_dict() and str(loaded) == str(result)
    assert all(np.array_equal(loaded.window_scores[k], v) for k, v in result.window_scores.items())
    assert f"{len(result.bads)} of 32 channels bad" in repr(result)
    assert len(loaded.plot().axes[0].patches) == 32


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format_version": 99}', "Upgrade"),
        ("[]", "not a gpubad result"),
        ('{"format_version": 1}', "damaged"),
        ("{", "a.json"),
    ],
)
def test_unreadable_results(tmp_path, text, message):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        gpubad.Result.load(tmp_path / "a.json")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError("disk full")

    (tmp_path / "a.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="disk full"):
        run(faulty()).save(tmp_path / "a.json")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
