"""Blocks, memory, interruption, progress and user-written criteria."""

import io
import os
import sys
import tempfile
import tracemalloc
from dataclasses import dataclass

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import METHODS, faulty, python, run, sim

import gpubad
from gpubad import criteria
from gpubad._engine import progress, signals, spool
from gpubad.criteria._auto import transform


def assert_same(got, expected):
    assert got.by_criterion == expected.by_criterion
    for name in expected.scores:
        assert_allclose(got.scores[name], expected.scores[name], rtol=1e-3, atol=1e-3, err_msg=name)
    for name in expected.window_scores:
        assert_allclose(
            got.window_scores[name],
            expected.window_scores[name],
            rtol=2e-3,
            atol=2e-3,
            err_msg=name,
        )


@pytest.mark.parametrize("method", METHODS)
def test_block_size_and_backend_change_nothing(on, method):
    s = faulty()
    assert_same(run(s, on(s.data), method=method, max_memory="1.5MB"), run(s, method=method))


@pytest.fixture
def on_disk(tmp_path):
    s = faulty(seconds=61)
    s.to_raw().save(tmp_path / "a_raw.fif", fmt="double")
    np.save(tmp_path / "rows.npy", s.data)
    np.save(tmp_path / "columns.npy", s.data.T.copy())
    return s, {
        "file": tmp_path / "a_raw.fif",
        "unloaded": mne.io.read_raw(tmp_path / "a_raw.fif"),
        "memmap": np.load(tmp_path / "rows.npy", mmap_mode="r"),
        "transposed memmap": np.load(tmp_path / "columns.npy", mmap_mode="r").T,
    }


@pytest.mark.parametrize("method", METHODS)
def test_sources_on_disk(on_disk, method):
    s, sources = on_disk
    expected = run(s, method=method)
    for source in sources.values():
        assert_same(run(s, source, method=method, max_memory="1MB"), expected)
    assert not sources["unloaded"].preload


def test_a_private_memmap_keeps_its_changes(tmp_path):
    s = sim()
    np.save(tmp_path / "a.npy", s.data)
    mapped = np.load(tmp_path / "a.npy", mmap_mode="c")
    mapped[7] = 0
    assert run(s, mapped).bads == [7] and not mapped[7].any()


@pytest.mark.parametrize("method", ["prep", "auto"])
def test_a_file_is_never_whole_in_memory_and_is_read_a_fixed_number_of_times(
    tmp_path, monkeypatch, method
):
    monkeypatch.setenv("GPUBAD_KERNELS", "1")  # or one may be loaded while memory is counted
    s = faulty(seconds=20)
    raw = s.to_raw()
    mne.io.RawArray(np.tile(s.data, 40), raw.info).save(tmp_path / "long_raw.fif")
    long = mne.io.read_raw(tmp_path / "long_raw.fif")
    gpubad.detect(raw, method=method)
    read, get_data = [], long.get_data
    monkeypatch.setattr(
        long, "get_data", lambda **k: read.append(k["stop"] - k["start"]) or get_data(**k)
    )
    tracemalloc.start()
    gpubad.detect(long, method=method, max_memory="8MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 32 * long.n_times * 4 * 0.75
    assert long.n_times <= sum(read) < 2.2 * long.n_times


def test_each_filter_runs_once_when_the_data_fits(monkeypatch):
    calls, compute = [], signals.Filtered.compute
    monkeypatch.setattr(
        signals.Filtered, "compute", lambda *args: calls.append(1) or compute(*args)
    )
    run(faulty(), method="relax")
    assert len(calls) == 2


@pytest.mark.parametrize("method", ["prep", "auto"])
def test_running_out_of_memory_shrinks_the_block(on, monkeypatch, method):
    s = faulty()
    expected, refused, empty = run(s, method=method), [], type(on.be).empty
    transformed = transform.shapes_and_spectra

    def need(shape):
        if np.prod(shape) > 60_000:
            refused.append(shape)
            raise MemoryError

    monkeypatch.setattr(type(on.be), "empty", lambda be, shape: need(shape) or empty(be, shape))
    monkeypatch.setattr(  # with kernels, `auto` holds no block
        transform,
        "shapes_and_spectra",
        lambda *own: need(own[1].samples.shape) or transformed(*own),
    )
    assert_same(run(s, on(s.data), method=method), expected)
    assert refused


def test_hopeless_lack_of_memory_is_an_error(monkeypatch):
    def refuse(*_):
        raise MemoryError

    monkeypatch.setattr(signals.Filtered, "compute", refuse)
    with pytest.raises(MemoryError, match="smallest blocks"):
        run(faulty(), method="prep")


def test_interrupt_leaves_no_temporary_file(on_disk, tmp_path, monkeypatch):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    spools = []

    def interrupt(self, *_):
        spools.append(self)
        assert os.fstat(self._file.fileno()).st_size > 0
        raise KeyboardInterrupt

    monkeypatch.setattr(spool.Spool, "read", interrupt)
    with pytest.raises(KeyboardInterrupt):
        gpubad.detect(on_disk[1]["file"], method="prep", max_memory="1MB")
    assert len(spools) == 1 and spools[0]._file.closed and not list(scratch.iterdir())


def test_epochs_are_filtered_one_by_one(on):
    s = sim(8, 200, 20)
    epochs = s.data.reshape(8, 10, 400).transpose(1, 0, 2) + np.arange(10)[:, None, None] * 1e-4
    expected = np.hstack([mne.filter.filter_data(epoch, 200, 1, None) for epoch in epochs])
    for memory in (None, 1):
        got = run(s, on(epochs), method=[Peak()], max_memory=memory)
        assert_allclose(
            got.window_scores["peak"], np.abs(expected).reshape(8, 20, 200).max(axis=2), rtol=1e-3
        )


@dataclass(frozen=True)
class Peak:
    limit: float = 1e-3
    name = "peak"

    def evaluate(self, context):
        xp, windows = context.xp, context.windows(1.0)
        each = context.to_si(
            context.map_windows(lambda x: xp.max(xp.abs(x), axis=-1), windows, "highpass")
        )
        score = xp.max(each, axis=-1)
        return criteria.Finding(
            score > self.limit, score, "reaches {score:.0e} V", windows=windows, window_scores=each
        )


def test_user_written_criterion(on):
    s = sim()
    s.data[6, 999] = 5e-3
    s.data[8, 5] = np.nan
    result = run(s, on(s.data), method=[criteria.Flat(), Peak()])
    assert result.by_criterion == {"manual": [], "nan": [8], "flat": [], "peak": [6]}
    assert result.reasons[6] == ["reaches 5e-03 V"]
    assert result.parameters["criteria"][-1] == {"name": "peak", "limit": 1e-3}
    assert "1 s of continuous" in run(s, s.data[:, :100], method=[Peak()]).skipped["peak"]


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("perp", "Did you mean 'prep'"),
        ([criteria.Flat], "instances"),
        ([], "at least one"),
        ([Peak(), Peak()], "own name"),
    ],
)
def test_wrong_method(method, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(sim(), method=method)


@pytest.mark.parametrize(
    ("terminal", "show", "patience", "shown"),
    [
        (True, None, 0, True),
        (True, None, 999, False),
        (False, None, 0, False),
        (True, False, 0, False),
        (False, True, 999, True),
    ],
)
def test_progress_bar(monkeypatch, capsys, terminal, show, patience, shown):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)  # left by the notebooks' tests
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", patience)
    run(sim(), method="prep", progress=show)
    assert ("%" in stream.getvalue()) == shown and capsys.readouterr().out == ""


def test_the_bar_tells_of_compiling_only_when_kernels_are_not_on_disk(tmp_path):
    code = """
import gpubad
gpubad.detect(gpubad.simulate(16, 100, 20).data, 100, method="basic", progress=True)
"""
    env = {"GPUBAD_KERNELS": "1", "GPUBAD_CACHE": str(tmp_path), "TQDM_MININTERVAL": "0"}
    first, second = (python("-c", code, env=env).stderr for _ in range(2))
    assert "compiling" in first and "compiling" not in second and "%" in second
