"""Runs the work on each recording or sitting, in local processes or on a Dask cluster."""

import multiprocessing
import os
import signal
import sys
import threading
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from gpubad._backend import backend_of, usable_gpus
from gpubad._backend.threads import core_count
from gpubad._cohort.task import Done, Repairs, Sitting, process
from gpubad._common.drafts import discard_open_drafts
from gpubad._common.errors import one_line, require
from gpubad._common.signals import endings

_DIED = "its worker process died, perhaps out of memory; try a lower --max-memory or --jobs"
_LOOK_SECONDS = 5.0

# In a local worker: how many started before it.
_rank = 0

Outcomes = Iterator[tuple[Sitting, dict[Path, Done]]]
Runner = Callable[[Sequence[Sitting]], Outcomes]


def _failed(sitting: Sitting, why: str) -> dict[Path, Done]:
    return dict.fromkeys(sitting, Done(error=why))


def with_second_chances(run: Runner, sittings: Sequence[Sitting]) -> Iterator[tuple[Path, Done]]:
    """A dying worker takes innocent recordings with it: retry by halves until one is left."""
    casualties = []
    for sitting, outcomes in run(sittings):
        if outcomes == _failed(sitting, _DIED) and len(sittings) > 1:
            casualties.append(sitting)
        else:
            yield from outcomes.items()
    casualties.sort(key=sittings.index)
    middle = len(casualties) // 2
    for half in (casualties[:middle], casualties[middle:]):
        if half:
            yield from with_second_chances(run, half)


def _start_worker(threads: int, started: Any) -> None:
    global _rank
    with started.get_lock():
        _rank, started.value = started.value, started.value + 1
    os.environ.setdefault("GPUBAD_THREADS", str(threads))
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.stdout = sys.stderr

    def die(*_: object) -> None:
        discard_open_drafts()
        os._exit(1)

    def die_with_parent() -> None:
        parent = multiprocessing.parent_process()
        if parent is not None:
            parent.join()
            die()

    for number in endings():
        signal.signal(number, die)
    threading.Thread(target=die_with_parent, daemon=True).start()


def run_locally(
    sittings: Sequence[Sitting], options: dict[str, Any], jobs: int | None, repairs: Repairs | None
) -> Outcomes:
    on_gpu = options.get("backend") in ("auto", "cupy") or options.get("device") not in (
        None,
        "cpu",
    )
    gpus = _gpus_for(options) if on_gpu else None
    on_gpu = on_gpu and (gpus is not None or options.get("backend") != "auto")
    count = min(len(sittings), jobs or (len(gpus[1]) if gpus else 1 if on_gpu else core_count()))
    if not on_gpu and repairs is None:
        options = {"max_memory": backend_of(None).free_memory() // (2 * count)} | options
    work = _process_on_gpu if gpus else process
    others = set(multiprocessing.active_children())
    # Spawned, because CUDA cannot start in a forked process.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(
        count, context, _start_worker, (max(1, core_count() // count), context.Value("i", 0))
    ) as pool:
        try:
            futures = {
                pool.submit(work, own, options, repairs and repairs.of(own)): own
                for own in sittings
            }
            for future in as_completed(futures):
                died = isinstance(future.exception(), BrokenProcessPool)
                sitting = futures.pop(future)
                yield sitting, _failed(sitting, _DIED) if died else future.result()
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            raise


def _gpus_for(options: dict[str, Any]) -> tuple[str, list[str]] | None:
    """The GPUs to share out. None if the user chose the CPU, or one device for all."""
    library = options.get("backend")
    if library == "numpy" or options.get("device") not in (None, "cuda"):
        return None
    return usable_gpus(None if library == "auto" else library)


def with_own_gpu(options: dict[str, Any], rank: int) -> dict[str, Any]:
    """For the `rank`-th of the workers that see the same GPUs."""
    found = _gpus_for(options)
    if found is None:
        return options
    return options | {"backend": found[0], "device": found[1][rank % len(found[1])]}


def ranks_among_alike(workers: dict[Any, Hashable]) -> dict[Any, int]:
    """Each worker's rank among those with its host and its visible devices. dask-cuda puts another
    GPU first for each worker, and they then all have rank 0."""
    ranks, seen = {}, Counter[Hashable]()
    for name in sorted(workers, key=str):
        ranks[name] = seen[workers[name]]
        seen[workers[name]] += 1
    return ranks


def _process_on_gpu(
    paths: Sitting, options: dict[str, Any], repairs: Repairs | None
) -> dict[Path, Done]:
    return process(paths, with_own_gpu(options, _rank), repairs)


def _process_on_cluster(
    paths: Sitting, options: dict[str, Any], ranks: dict[Any, int], repairs: Repairs | None
) -> dict[Path, Done]:
    from distributed import get_worker

    return process(paths, with_own_gpu(options, ranks.get(get_worker().name, 0)), repairs)


@contextmanager
def _saying_when_idle(client: Any, address: str) -> Iterator[None]:
    """A cluster may have lost its workers, or start them only once there is work."""

    def keep_looking() -> None:
        staffed, pause = True, 0.0
        while not done.wait(pause):
            with suppress(Exception):  # the work itself tells of a scheduler that is gone
                before, staffed = staffed, bool(client.nthreads())
                if before and not staffed:
                    idle = f"The cluster at {address} has no workers. Waiting for one."
                    print(f"{idle} Ctrl-C ends it, and loses nothing.", file=sys.stderr, flush=True)
            pause = _LOOK_SECONDS

    done = threading.Event()
    threading.Thread(target=keep_looking, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def run_on_cluster(
    sittings: Sequence[Sitting], options: dict[str, Any], address: str, repairs: Repairs | None
) -> Outcomes:
    distributed = require("distributed", "distributed", "--scheduler")
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(f"No Dask scheduler answers at {address} ({one_line(error)}).") from error
    with closing(client), _saying_when_idle(client, address):
        # By name, which a restarted worker keeps, so that it returns to the same GPU.
        seats = client.run(
            lambda dask_worker: (
                dask_worker.name,
                (dask_worker.ip, os.environ.get("CUDA_VISIBLE_DEVICES")),
            )
        )
        ranks = ranks_among_alike(dict(seats.values()))
        futures = {
            client.submit(
                partial(_process_on_cluster, own, options, ranks, repairs and repairs.of(own)),
                pure=False,
            ): own
            for own in sittings
        }
        for future in distributed.as_completed(list(futures), loop=client.loop):
            try:
                done = future.result()
            except distributed.KilledWorker:
                done = _failed(futures[future], _DIED)
            except Exception as error:
                done = _failed(futures[future], f"the cluster failed: {one_line(error)}")
            yield futures.pop(future), done
            future.release()
