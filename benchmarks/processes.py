"""Runs work in new processes, on any checkout of gpubad and with the defaults that users get."""

import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

HERE = Path(__file__).parents[1]
_PEAK = """
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


class Run(NamedTuple):
    seconds: float
    printed: str
    #: In GB, of a command.
    peak: float = 0.0


def python(*arguments: Any, checkout: Path = HERE, cache: Path | None = None) -> Run:
    """`cache` is a folder for compiled kernels, in place of the usual one."""
    env = {key: own for key, own in os.environ.items() if not key.startswith("GPUBAD_")}
    env.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    env |= {"PYTHONPATH": str(checkout)} | ({"NUMBA_CACHE_DIR": str(cache)} if cache else {})
    os.sync()  # or writing back the last file would compete with the run
    start = time.perf_counter()
    line = [sys.executable, "-P", *map(str, arguments)]
    printed = subprocess.run(line, env=env, capture_output=True, text=True, check=True).stdout
    return Run(time.perf_counter() - start, printed)


def measured(code: str, *arguments: Any, **where: Any) -> Run:
    """With its peak memory. Linux only, since it reads that from /proc."""
    run = python("-c", code + _PEAK, *arguments, **where)
    printed, _, kibibytes = run.printed.rstrip().rpartition("\n")
    return Run(run.seconds, printed, int(kibibytes) * 1024 / 1e9)


command = partial(measured, "from gpubad._cli import main\nassert not main()")
