"""Files whose own numbers are mapped, and scaled only where they are used. MNE is the oracle."""

import mne
import numpy as np
import pytest
import vendors
from numpy.testing import assert_allclose, assert_array_equal
from support import TEN_TWENTY, noise
from vendors import eeg_signals, read, scalp, write_edf

import gpubad
from gpubad._engine.budget import Budget
from gpubad._engine.samples import Samples
from gpubad._input.assemble import load_recording
from gpubad._input.description import Description
from gpubad._repair.apply.edits import Rewiring
from gpubad._repair.apply.sources import restored

KINDS = ("edf", "bdf", "INT_16", "INT_32", "IEEE_FLOAT_32", "short", "single", "double")


def written(folder, kind):
    """Each channel has its own offset and step. One is flat and one hisses."""
    x = scalp()
    x[3], x[9] = 0, x[9] + 200 * noise(x.shape[1])
    x += 300 * noise(len(x), 1)
    if kind in ("edf", "bdf"):
        return write_edf(folder / f"a.{kind}", eeg_signals(x))
    if kind in ("short", "single", "double"):
        info = mne.create_info(TEN_TWENTY, 200, "eeg")
        for number, channel in enumerate(info["chs"], start=1):
            channel["cal"] = number * 1e-7
        mne.io.RawArray(x * 1e-6, info).save(folder / "a_raw.fif", fmt=kind, buffer_size_sec=1.3)
        return folder / "a_raw.fif"
    return vendors.write_brainvision(folder / "a.vhdr", x, kind, step=np.arange(1, 20) / 16)


@pytest.mark.parametrize("kind", KINDS)
def test_working_samples_are_mnes_on_every_backend(on, tmp_path, kind):
    path, rows = written(tmp_path, kind), np.array([0, 3, 4, 9, 18])
    source = load_recording(path, Description()).source
    assert source.stores(rows)
    samples = Samples(Budget(on.be), source, rows, np.array([[7, 1234], [2001, 4200]]))
    working = on.be.to_host(samples.read(slice(0, 5), slice(0, samples.shape[2])))
    zero, size = (on.be.to_host(own).astype(float) for own in (samples.zero, samples.size))
    theirs = read(path).get_data()[rows][:, np.r_[7:1234, 2001:4200]]
    assert not working[0, 1].any()
    assert_allclose(((working - zero) * size)[0], theirs, atol=4 * on.be.eps * abs(theirs).max())


@pytest.mark.parametrize("kind", ["edf", "INT_16"])
def test_a_device_is_sent_the_integers(torch, tmp_path, monkeypatch, kind):
    from gpubad._backend.torch_backend import TorchBackend

    path, sent, upload = written(tmp_path, kind), [], TorchBackend.upload
    expected = gpubad.detect(read(path))
    monkeypatch.setenv("GPUBAD_KERNELS", "0")
    monkeypatch.setattr(TorchBackend, "upload", lambda be, x: sent.append(x) or upload(be, x))
    monkeypatch.setattr(TorchBackend, "upload_filled", None)
    found = gpubad.detect(path, backend="torch")
    assert found.by_criterion == expected.by_criterion and found.bads == [3, 9]
    assert sum(own.size for own in sent if own.dtype == np.int16) == len(TEN_TWENTY) * 4200


@pytest.mark.parametrize("kind", ["edf", "INT_16"])
def test_single_rows_of_a_rewired_file_are_read(tmp_path, kind):
    path, rows = written(tmp_path, kind), np.array([1, 2, 5, 17])
    edits = [Rewiring((2,), 333, 3001), Rewiring((5, 11), 1000, 4200)]
    expected = read(path).get_data()
    expected[2, 333:3001] *= -1
    expected[[5, 11], 1000:] = expected[[11, 5], 1000:]
    rewired = restored(load_recording(path, Description()).source, edits)
    for start, stop in ((0, 4200), (333, 1000), (2999, 3002)):
        found = rewired.read(rows, start, stop)[0]
        assert_array_equal(found, expected[rows, start:stop])


@pytest.mark.parametrize("suffix", [".edf", ".bdf"])
@pytest.mark.parametrize("record_seconds", [0.5, 1, 10])
def test_records_that_are_windows_are_judged_where_they_lie(
    tmp_path, monkeypatch, suffix, record_seconds
):
    monkeypatch.setenv("GPUBAD_KERNELS", "1")
    x = scalp(200, 130)
    x[3], x[9, 14_000:] = 0, x[9, 14_000:] + 200 * noise(12_000)
    x[:, 5050:5052] += 3000  # a pulse, whose window is mended
    signals = eeg_signals(x + 300 * noise(len(x), 1))
    path = write_edf(tmp_path / f"a{suffix}", signals, data_record_duration=record_seconds)
    expected, loads, load = gpubad.detect(read(path), bads=["T7"]), [], Samples.load_windows
    monkeypatch.setattr(Samples, "load_windows", lambda *own: loads.append(1) or load(*own))
    found = gpubad.detect(path, bads=["T7"])
    assert bool(loads) == (record_seconds != 1)
    assert found.by_criterion == expected.by_criterion and found.episodes == expected.episodes
    assert {3, 9} < set(found.bads) and found.episodes[9] == [(70, 130)]
    assert_allclose(found.badness, expected.badness, rtol=1e-3)
