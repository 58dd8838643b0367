"""Runs one detection a recording, in local processes or on a Dask cluster."""

import multiprocessing
import os
import signal
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from gpubad._backend import available_backends, backend_of
from gpubad._backend.threads import core_count
from gpubad._cohort.task import Done, Repairs, process
from gpubad._common.errors import one_line, require

_DIED = "its worker process died, perhaps out of memory; try a lower --max-memory or --jobs"

Runner = Callable[[Sequence[Path]], Iterator[tuple[Path, Done]]]


def with_second_chances(run: Runner, paths: Sequence[Path]) -> Iterator[tuple[Path, Done]]:
    """A dying worker takes innocent recordings with it: retry by halves until one is left."""
    casualties = []
    for path, done in run(paths):
        if done.error == _DIED and len(paths) > 1:
            casualties.append(path)
        else:
            yield path, done
    casualties.sort(key=paths.index)
    middle = len(casualties) // 2
    for half in (casualties[:middle], casualties[middle:]):
        if half:
            yield from with_second_chances(run, half)


def _start_worker(threads: int) -> None:
    os.environ.setdefault("GPUBAD_THREADS", str(threads))
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.stdout = sys.stderr

    def die_with_parent() -> None:
        parent = multiprocessing.parent_process()
        if parent is not None:
            parent.join()
            os._exit(1)

    threading.Thread(target=die_with_parent, daemon=True).start()


def run_locally(
    paths: Sequence[Path], options: dict[str, Any], jobs: int | None, repairs: Repairs | None
) -> Iterator[tuple[Path, Done]]:
    on_gpu = options.get("backend") in ("auto", "cupy") or options.get("device") not in (
        None,
        "cpu",
    )
    count = min(len(paths), jobs or (1 if on_gpu else core_count()))
    if not on_gpu and repairs is None:
        options = {"max_memory": backend_of(None).free_memory() // (2 * count)} | options
    others = set(multiprocessing.active_children())
    # Spawned, because CUDA cannot start in a forked process.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(
        count, context, _start_worker, (max(1, core_count() // count),)
    ) as pool:
        try:
            futures = {pool.submit(process, path, options, repairs): path for path in paths}
            for future in as_completed(futures):
                died = isinstance(future.exception(), BrokenProcessPool)
                yield futures.pop(future), Done(error=_DIED) if died else future.result()
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            raise


def gpu_options(rank: int) -> dict[str, str]:
    """The backend and device for the `rank`-th worker of this machine; nothing without a GPU."""
    gpus = [
        be for _, be in available_backends() if not isinstance(be, str) and str(be.device) != "cpu"
    ]
    if not gpus:
        return {}
    library = gpus[-1].name
    own = [be for be in gpus if be.name == library]
    index = rank % len(own)
    return {
        "backend": library,
        "device": str(own[index].device) if library == "torch" else f"cuda:{index}",
    }


def _process_on_cluster(
    path: Path, options: dict[str, Any], ranks: dict[Any, int], repairs: Repairs | None
) -> Done:
    from distributed import get_worker

    chosen = "backend" in options or "device" in options
    return process(
        path, options if chosen else options | gpu_options(ranks.get(get_worker().name, 0)), repairs
    )


def run_on_cluster(
    paths: Sequence[Path], options: dict[str, Any], address: str, repairs: Repairs | None
) -> Iterator[tuple[Path, Done]]:
    distributed = require("distributed", "distributed", "--scheduler")
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(f"No Dask scheduler answers at {address} ({one_line(error)}).") from error
    with closing(client):
        # By name, which a restarted worker keeps, so that it returns to the same GPU.
        ranks, seen = {}, Counter[str]()
        workers = client.run_on_scheduler(
            lambda dask_scheduler: [(w.host, w.name) for w in dask_scheduler.workers.values()]
        )
        for host, name in sorted(workers, key=str):
            ranks[name] = seen[host]
            seen[host] += 1
        futures = {
            client.submit(
                partial(_process_on_cluster, path, options, ranks, repairs), pure=False
            ): path
            for path in paths
        }
        for future in distributed.as_completed(list(futures), loop=client.loop):
            try:
                done = future.result()
            except distributed.KilledWorker:
                done = Done(error=_DIED)
            except Exception as error:
                done = Done(error=f"the cluster failed: {one_line(error)}")
            yield futures.pop(future), done
            future.release()
