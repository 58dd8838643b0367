"""Reading and writing leave the calling program's log and warnings alone, on threads too."""

import logging
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import mne
import pytest
from support import faulty, python
from vendors import eeg_signals, repair, scalp, write_edf

import gpubad
from gpubad._input.quiet import quiet

LOGGER = logging.getLogger("mne")


def state():
    return list(warnings.filters), warnings.showwarning, LOGGER.level, list(LOGGER.handlers)


@pytest.fixture
def log(tmp_path):
    mne.set_log_file(tmp_path / "mne.log")
    with mne.use_log_level("info"):
        yield tmp_path / "mne.log"
    mne.set_log_file(None)


def test_nothing_changes_even_for_a_moment(tmp_path, log):
    with quiet():
        faulty().to_raw().save(tmp_path / "unusual name.fif")  # MNE warns of such a name
    sources = [tmp_path / "unusual name.fif", write_edf(tmp_path / "a.edf", eeg_signals(scalp()))]
    before, seen, done = state(), [], threading.Event()

    def work(number):
        suffix = ("fif", "edf", "vhdr")[number % 3]
        return repair(sources[number % 2], tmp_path / f"{number}.{suffix}", "--local")["status"]

    def watch():
        while not done.wait(0.0005):
            seen.append(state() == before)
            LOGGER.info("the program goes on")

    watcher = threading.Thread(target=watch)
    watcher.start()
    with ThreadPoolExecutor(3) as pool:
        statuses = list(pool.map(work, range(6)))
    done.set()
    watcher.join()
    assert statuses == ["warning", "ok"] * 3 and all(seen) and state() == before
    assert log.read_text().splitlines() == ["the program goes on"] * len(seen)
    assert type(LOGGER) is logging.Logger


def test_another_thread_still_warns_and_sets_the_level(log):
    def meanwhile():
        with pytest.warns(RuntimeWarning, match="mine"):
            mne.utils.warn("mine")
        mne.set_log_level("debug")

    with quiet() as heard, ThreadPoolExecutor(1) as pool:
        pool.submit(meanwhile).result()
        mne.utils.warn("gpubad's")
    assert heard == ["gpubad's"] and LOGGER.level == logging.DEBUG and log.read_text() == "mine\n"


def test_a_truncated_file_is_noticed_at_any_log_level(tmp_path):
    faulty().to_raw().save(tmp_path / "a_raw.fif")
    (tmp_path / "a_raw.fif").write_bytes((tmp_path / "a_raw.fif").read_bytes()[:300_000])
    with mne.use_log_level("critical"), pytest.raises(ValueError, match="truncated"):
        gpubad.detect(tmp_path / "a_raw.fif")


def test_libraries_that_are_imported_late_leave_no_filter(tmp_path):
    signals = [*eeg_signals(scalp()), ("SpO2", "%", 1, range(21))]
    program = (
        "import sys, warnings, mne\nfrom gpubad._cli import main\nbefore = list(warnings.filters)\n"
        "assert main(['repair', *sys.argv[1:]]) == 0 and warnings.filters == before"
    )
    done = python("-c", program, write_edf(tmp_path / "a.edf", signals), "-o", tmp_path / "b.fif")
    assert done.returncode == 0, done.stderr
