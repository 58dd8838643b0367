"""A file that is written from the source's integers holds the repair of what MNE reads."""

import numpy as np
import pytest
from support import TEN_TWENTY, noise, quietly
from vendors import eeg_signals, read, repair, scalp, write_edf

import gpubad
from gpubad._backend.lazy import LazyBlock
from gpubad._output import tracks


@pytest.mark.parametrize(("source", "target"), [("edf", "fif"), ("bdf", "fif"), ("edf", "edf")])
def test_whole_passing_and_restored_faults_beside_a_trigger(tmp_path, monkeypatch, source, target):
    x = scalp(seconds=40)
    x[4], x[9] = 0, -x[9]
    x[14, 3000:4300] += 300 * noise(1300)
    signals = eeg_signals(x, physical_range=(-2000, 2000))
    codes = {"physical_range": (-1000, 1000), "digital_range": (-1000, 1000)}
    signals.insert(6, ("Status", "", 200, np.arange(8000) // 700, codes))
    path = write_edf(tmp_path / f"a.{source}", signals)
    with quietly():
        raw = read(path)
        expected = gpubad.repair(raw, gpubad.detect(raw), local=True, restore=True).get_data()

    viewed, view = [], LazyBlock.view
    monkeypatch.setattr(LazyBlock, "view", lambda *own: viewed.append(own) or view(*own))
    monkeypatch.setattr(tracks, "BLOCK", 20_011)
    monkeypatch.setenv("GPUBAD_KERNELS", "1")
    record = repair(path, tmp_path / f"b.{target}", "--local", "--restore")
    assert len(viewed) > 20 and record["restored"] and TEN_TWENTY[4] in record["interpolated"]
    assert TEN_TWENTY[14] in record["interpolated_locally"]
    got = read(tmp_path / f"b.{target}").get_data()
    half_a_step = 2000e-6 / 65535 if target == "edf" else 0
    np.testing.assert_allclose(got, expected, rtol=2**-23, atol=1.001 * half_a_step + 1e-15)
