"""How much more of the host's memory this process may take."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By version: a control group's limit, its use, and the part of that which is file cache.
_VERSION_2 = ("memory.max", "memory.current", ("active_file", "inactive_file"))
_VERSION_1 = (
    "memory.limit_in_bytes",
    "memory.usage_in_bytes",
    ("total_active_file", "total_inactive_file"),
)
# By default Dask pauses a worker at this share of its limit, and kills it soon after.
_DASK_PAUSES = 0.8


def free_on_host() -> int:
    """A container, a cluster job or a Dask worker may be allowed far less than the machine has."""
    return max(0, min(psutil.virtual_memory().available, *_left_in_groups(), *_left_in_worker()))


def _left_in_groups() -> Iterator[int]:
    """Of the process's own group and each above it, since Slurm and systemd limit those."""
    yield sys.maxsize
    lines = []
    with suppress(OSError):
        lines = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    for _, controllers, name in lines:
        if not controllers or "memory" in controllers.split(","):
            root, files = (_GROUPS / "memory", _VERSION_1) if controllers else (_GROUPS, _VERSION_2)
            own = Path(name.lstrip("/"))
            for group in (own, *own.parents):
                with suppress(OSError, ValueError):  # not there, or without a limit
                    yield _left_in(root / group, *files)


def _left_in(group: Path, limit: str, use: str, cache: tuple[str, ...]) -> int:
    left = int((group / limit).read_text()) - int((group / use).read_text())
    with suppress(OSError):
        counts = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
        left += sum(int(counts.get(name, 0)) for name in cache)
    return left


def _left_in_worker() -> Iterator[int]:
    """The tasks that a worker runs at once share what it has left."""
    if "distributed" in sys.modules:
        with suppress(ValueError, AttributeError):  # not in a task
            worker = sys.modules["distributed"].get_worker()
            if limit := worker.memory_manager.memory_limit:
                left = _DASK_PAUSES * limit - psutil.Process().memory_info().rss
                yield int(left / worker.state.nthreads)
