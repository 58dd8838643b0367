"""Spreads CPU tiles over the cores, with BLAS held to one thread meanwhile."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from itertools import chain, islice, pairwise
from typing import Any

import numpy as np

# What a thread does while another wakes, as a share of the work that is worth waking it for.
_HEAD_START = 0.7
# Work is dealt out in pieces once it is worth the first number of threads, and each the second.
_LONG_TASK, _SMALLEST_PIECE = 16, 2


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _allowed_threads() -> int:
    """As many threads as the user lets BLAS have, and one inside a DataLoader worker."""
    requested = os.environ.get("GPUBAD_THREADS", "").strip()
    if requested:
        if not requested.isdecimal() or int(requested) < 1:
            raise ValueError(f"GPUBAD_THREADS must be a whole number above 0, got {requested!r}.")
        return int(requested)
    loader = sys.modules.get("torch.utils.data")
    if loader is not None and loader.get_worker_info() is not None:
        return 1
    return min([core_count(), *(library.num_threads for library in _blas().lib_controllers)])


class _BlasHold:
    """BLAS's thread count is process-wide: the first caller in lowers it, the last restores it."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._threads = 1
        self._limiter: Any = None

    @contextmanager
    def __call__(self) -> Iterator[int]:
        with self._lock:
            if self._users == 0:
                self._threads = _allowed_threads()
                self._limiter = _blas().limit(limits=1)
            self._users += 1
        try:
            yield self._threads
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._limiter.restore_original_limits()


_hold_blas = _BlasHold()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_hold_blas.reset)

# Only the thread that opened the pool sees it, so nested maps run in place.
_local = threading.local()


@contextmanager
def thread_pool(alone: bool = False) -> Iterator[None]:
    """Threads live for one call, so none is around when the process forks.

    The caller is one of them. Were it to wake them all and wait, two would often share a core.
    """
    if hasattr(_local, "pool"):
        yield
        return
    with _hold_blas() as allowed:
        threads = 1 if alone else allowed
        pool = ThreadPoolExecutor(threads - 1, "gpubad", _enter_worker) if threads > 1 else None
        _local.pool, _local.threads = pool, threads
        try:
            yield
        finally:
            del _local.pool
            if pool is not None:
                pool.shutdown(cancel_futures=True)


def _enter_worker() -> None:
    _local.pool = None
    np.seterr(all="ignore")


def share(work: Callable[[int, int], Any], count: int, worth: float) -> None:
    """``work(first, last)`` over a range, on as many threads as it is `worth`."""
    pool = getattr(_local, "pool", None)
    parts = 1 if pool is None else min(_local.threads, count, int(worth))
    if pool is None or parts < 2:
        work(0, count)
        return
    # This thread starts at once, and had better not be the one that waits to be woken.
    own = min(count - parts + 1, round(count * (1 + _HEAD_START / worth) / parts))
    edges = [0, *(own + (count - own) * part // (parts - 1) for part in range(parts))]
    _side_by_side([partial(work, *pair) for pair in pairwise(edges)])


def deal(work: Callable[[int, int], Any], count: int, worth: float) -> None:
    """The same for work that costs little to begin. Cores differ in speed, so each takes the next
    piece when it is free. The pieces shrink, and all end at about the same time."""
    if worth < _LONG_TASK or getattr(_local, "pool", None) is None:
        share(work, count, worth)
        return
    edges, least = [0], max(1, int(count * _SMALLEST_PIECE / worth))
    while left := count - edges[-1]:
        edges.append(edges[-1] + min(left, max(least, left // (2 * _local.threads))))
    waiting = deque(pairwise(edges))

    def take_pieces() -> None:
        while pair := _next_of(waiting):
            work(*pair)

    _side_by_side([take_pieces] * min(_local.threads, len(waiting)))


def _next_of(waiting: deque[tuple[int, int]]) -> tuple[int, int] | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def _side_by_side(tasks: Sequence[Callable[[], Any]]) -> None:
    """The first runs on this thread, and then any that no other was free to begin."""
    others = [_local.pool.submit(own) for own in tasks[1:]]
    try:
        tasks[0]()
        for other, task in zip(others, tasks[1:], strict=True):
            if other.cancel():
                task()
    finally:
        for other in others:
            if not other.cancel():
                other.result()


def ordered_map(
    function: Callable[[Any], Any], items: Iterable[Any], most: int | None = None
) -> Iterator[Any]:
    """At `most` that many items are begun ahead of the one that is waited for."""
    pool, is_made_already = getattr(_local, "pool", None), isinstance(items, Sequence)
    items = iter(items)
    first = [] if pool is None or most == 0 else list(islice(items, 2))
    if pool is None or len(first) < 2:
        yield from map(function, chain(first, items))
        return
    items, first = chain(first, items), []
    # A short queue bounds the memory of waiting results and the delay after Ctrl-C.
    ahead = 3 * _local.threads if is_made_already else _local.threads + 1
    pending: deque[tuple[Future[Any], Any]] = deque()
    try:
        for item in items:
            pending.append((pool.submit(function, item), item))
            if len(pending) > min(ahead, most or ahead):
                yield _first_of(pending, function)
        while pending:
            yield _first_of(pending, function)
    finally:
        for future, _ in pending:
            future.cancel()


def _first_of(pending: deque[tuple[Future[Any], Any]], function: Callable[[Any], Any]) -> Any:
    """Until it is ready, this thread does what no other has begun."""
    for place in range(len(pending)):
        future, item = pending[place]
        if not pending[0][0].done() and future.cancel():
            pending[place] = (_as_a_worker(function, item), None)
    return pending.popleft()[0].result()


def _as_a_worker(function: Callable[[Any], Any], item: Any) -> Future[Any]:
    pool, _local.pool, done = _local.pool, None, Future[Any]()
    try:
        with np.errstate(all="ignore"):
            done.set_result(function(item))
    except Exception as error:  # raised in its turn
        done.set_exception(error)
    finally:
        _local.pool = pool
    return done
