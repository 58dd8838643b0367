"""`gpubad check`: every backend and device against NumPy in float64, with timings."""

import argparse
import platform
import time
from collections.abc import Callable
from contextlib import suppress
from importlib import metadata

import numpy as np

from gpubad._backend import Backend, available_backends
from gpubad._backend.kernels.fused import kernels_in_use
from gpubad._backend.select import breakdown
from gpubad._backend.threads import core_count
from gpubad._common.checks import check_number
from gpubad._common.errors import one_line
from gpubad._common.version import __version__
from gpubad._detect.detect import detect, run_detection
from gpubad._detect.result import Result
from gpubad._engine.budget import Budget
from gpubad._engine.run import Job
from gpubad._input.assemble import load_recording
from gpubad._input.description import Description
from gpubad._simulate.simulate import Simulation, simulate
from gpubad.criteria import preset

_METHODS = ("prep", "auto")
_TOLERANCE = 2e-3
# The last two include the upload. In the last, `max_memory` is the recording's size in float32.
_CASES = _ON_DEVICE, _FROM_HOST, _IN_BLOCKS = "on the device", "from the host", "in small blocks"
_HEADER = "| Backend | Method | Data | Check | Time and agreement |"
_PACKAGES = (
    "numpy",
    "llvmlite",
    "array-api-compat",
    "torch",
    "triton",
    "cupy-cuda12x",
    "cupy-cuda13x",
)


SUMMARY = "verify and time every backend and device of this machine"
SHARED_OPTIONS = ()


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--channels", type=int, default=128, help="default: %(default)s")
    add("--sfreq", type=float, default=500.0, metavar="HZ", help="default: %(default)g")
    add("--seconds", type=float, default=32.0, help="default: %(default)g")


def run(args: argparse.Namespace) -> int:
    check_number("--channels", args.channels, 16)
    check_number("--seconds", args.seconds, 6)
    return 0 if run_check(args.channels, args.sfreq, args.seconds, print) else 1


def run_check(channels: int, sfreq: float, seconds: float, say: Callable[[str], None]) -> bool:
    """Whether every device that exists agrees with the reference."""
    size = f"{channels} channels x {sfreq:g} Hz x {seconds:g} s, against NumPy in float64."
    say(size)
    sim = simulate(channels, sfreq, seconds)
    expected = {
        m: detect(sim.data, sfreq, positions=sim.positions, method=m, dtype="float64")
        for m in _METHODS
    }
    passed, rows = True, []
    for library, be in available_backends():
        if isinstance(be, str):
            say(f"{library}: unavailable ({be})")
            continue
        if note := be.announce():
            say(note)
        for method in _METHODS:
            for case in _CASES[1:] if be.on_host else _CASES:
                try:
                    ok, line = _check_one(be, sim, method, case, expected[method])
                except Exception as error:
                    ok, line = False, breakdown(be) or one_line(error)
                verdict = "ok" if ok else "FAILED"
                say(f"{be!r:<16}{method:<6}{verdict:<8}{case}: {line}")
                rows.append(f"| {be!r} | {method} | {case} | {verdict} | {line} |")
                passed &= ok
        say(f"{'':<16}fused kernels: {', '.join(kernels_in_use(be)) or 'none'}")
    say("\nTo report this, paste what follows.\n")
    say("\n".join([*_machine(), size, "", _HEADER, "|---" * 5 + "|", *rows]))
    return passed


def _machine() -> list[str]:
    versions = []
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{package} {metadata.version(package)}")
    devices = {be.hardware() for _, be in available_backends() if not isinstance(be, str)}
    return [
        f"gpubad {__version__}, Python {platform.python_version()}, {', '.join(versions)}.",
        f"{platform.platform()}, {core_count()} cores; {', '.join(sorted(devices))}.",
    ]


def _check_one(
    be: Backend, sim: Simulation, method: str, case: str, expected: Result
) -> tuple[bool, str]:
    data = be.asarray(sim.data) if case == _ON_DEVICE else sim.data
    recording = load_recording(data, Description(sim.sfreq, sim.positions))
    memory = sim.data.nbytes // 2 if case == _IN_BLOCKS else None
    times = []
    for _ in range(2):
        start = time.perf_counter()
        be.tune_for(recording.source.shape, eager=True)
        result = run_detection(Job(preset(method), Budget(be, memory)), recording, method)
        times.append(time.perf_counter() - start)
    compared = [(result.badness, expected.badness)] if method == "auto" else []
    compared += [
        (result.window_scores[name], expected.window_scores[name])
        for name in ("correlation", "ransac")
        if name in expected.window_scores
    ]
    compared += [
        (result.scores[name], expected.scores[name])
        for name in ("deviation", "hf_noise")
        if name in expected.scores
    ]
    error = max(
        np.max(np.abs(got - wanted) / np.maximum(np.abs(wanted), 1)) for got, wanted in compared
    )
    same = result.by_criterion == expected.by_criterion
    verdict = "same channels" if same else "other channels"
    return (
        same and error <= _TOLERANCE,
        f"{times[1]:.3f} s ({times[0]:.2f} s at first), {verdict}, largest error {error:.0e}",
    )
