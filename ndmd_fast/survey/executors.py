"""Where a survey's fits run: in this process, in local processes, or on a Dask cluster.

Each runner yields (job, record) as fits end. A worker's death becomes a failed record, never an exception.
"""

import signal
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack
from typing import Any

import loky

from ndmd_fast.errors import InputError
from ndmd_fast.survey.jobs import Job, Record
from ndmd_fast.survey.worker import failure, run_job

Outcomes = Generator[tuple[Job, Record], None, None]

_WORKER_DIED = "the worker died during this fit, perhaps for want of memory; try fewer workers"
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
# Workers whose parent was killed leave after this long without work.
_IDLE_SECONDS = 30


def run_here(jobs: Sequence[Job]) -> Outcomes:
    for job in jobs:
        yield job, run_job(job)


def run_in_processes(jobs: Sequence[Job], workers: int | None) -> Outcomes:
    """Each worker is a pool of its own, since a death breaks a whole pool and hides which fit caused it."""
    cores = loky.cpu_count(only_physical_cores=True)
    workers = min(workers or cores, len(jobs))
    threads = dict.fromkeys(_THREAD_VARIABLES, str(max(1, cores // workers)))
    waiting = deque(jobs)
    running: dict[Future[Record], tuple[Job, Any]] = {}
    idle: list[Any] = []
    died_once: set[str] = set()
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                pool = idle.pop() if idle else _single_worker(threads)
                job = waiting.popleft()
                running[pool.submit(run_job, job)] = job, pool
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                job, pool = running.pop(future)
                error = future.exception()
                if not isinstance(error, loky.BrokenProcessPool):
                    idle.append(pool)
                    yield job, failure(error) if error else future.result()
                    continue
                pool.shutdown(kill_workers=True)
                if job.name in died_once:
                    yield job, failure(_WORKER_DIED)
                else:
                    died_once.add(job.name)
                    waiting.append(job)
    finally:
        for pool in idle:
            pool.shutdown()
        for _, pool in running.values():
            pool.shutdown(kill_workers=True)


def _single_worker(environment: dict[str, str]) -> Any:
    return loky.ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, initializer=_leave_ctrl_c_to_parent, env=environment)


def _leave_ctrl_c_to_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def run_on_cluster(jobs: Sequence[Job], client: Any) -> Outcomes:
    """`client` is a Dask client, which stays open, or a cluster or scheduler address to connect to."""
    try:
        import distributed
    except ImportError as error:
        raise InputError('a cluster needs Dask: pip install ".[cluster]" in the ndmd_fast folder') from error

    with ExitStack() as stack:
        if not isinstance(client, distributed.Client):
            try:
                client = stack.enter_context(distributed.Client(client, set_as_default=False))
            except (OSError, ValueError) as error:
                raise InputError(f"no Dask scheduler answers at {client}: {error}") from error
        # Dask hands the fits of a dead worker to the others, which go on from the checkpoints.
        futures = {client.submit(run_job, job, pure=False): job for job in jobs}
        stack.callback(client.cancel, list(futures))
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                record = future.result()
            except distributed.KilledWorker:
                record = failure(_WORKER_DIED)
            except Exception as error:
                record = failure(error)
            yield futures[future], record
