"""Runs independent jobs through joblib, here or on a Dask cluster, and shows their progress."""

import logging
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import chdir, contextmanager
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, TypeVar

from joblib import Parallel, delayed, parallel_config
from rich.console import Console
from rich.progress import track
from threadpoolctl import threadpool_limits

from cogmeter.errors import UserError

log = logging.getLogger(__name__)


# On a Dask cluster.

Result = TypeVar("Result")

_CONNECT_TIMEOUT_S = 10.0
_WORKER_TIMEOUT_S = 60.0
_START_WORKERS = "dask worker {} --nworkers -1 --nthreads 1"
_one_job_at_a_time = threading.Lock()


class Cluster:
    """A Dask cluster as the place where joblib runs jobs. `dask_cluster` makes one."""

    def __init__(self, client: Any) -> None:
        self._client = client

    def run(self, work: Callable[..., Result], jobs: Sequence[tuple[Any, ...]]) -> Iterator[Result]:
        """Yields `work(*job)` for each job, in order. The workers must be able to import `work`."""
        with parallel_config("dask", client=self._client):
            parallel = Parallel(-1, return_as="generator")
        with warnings.catch_warnings():
            # Each job carries its features, so that one whose worker is lost can be run again.
            warnings.filterwarnings("ignore", "Sending large graph")
            yield from parallel(delayed(_as_if_local)(work, job) for job in jobs)


def _as_if_local(work: Callable[..., Result], job: tuple[Any, ...]) -> Result:
    # PyTorch's seed is the whole process's, and a library's own use of joblib is too fine to send.
    with _one_job_at_a_time, parallel_config("sequential"), threadpool_limits(1):
        return work(*job)


@contextmanager
def dask_cluster(address: str) -> Iterator[Cluster]:
    """Connects to a scheduler, such as `tcp://127.0.0.1:8786`, for the length of a `with` block.

    Raises `UserError` if it does not answer, or its workers have another version of cogmeter.
    """
    try:
        from distributed import Client, KilledWorker, Security
        from distributed.comm import get_address_host_port
    except ImportError:
        raise UserError(
            '--dask needs Dask, which is not installed. In the clone, run: pip install ".[dask]"'
        ) from None
    if address.startswith("tls://") and not Security().tls_ca_file:
        raise UserError(
            f"'{address}' needs certificates. Name them under distributed.comm.tls in Dask's "
            "configuration."
        )
    try:
        get_address_host_port(address)  # A client that fails on this would hang as Python exits.
        client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise UserError(
            f"no Dask scheduler answers at '{address}' ({error}). Give --dask the address that "
            "`dask scheduler` printed, such as tcp://127.0.0.1:8786."
        ) from None
    with client:
        try:
            _check_workers(client, address)
            yield Cluster(client)
        except (CancelledError, KilledWorker) as error:
            raise UserError(
                f"the Dask cluster at {address} lost its scheduler, or a fold's every worker "
                f"({type(error).__name__}). See their logs, and run this again."
            ) from None


def _check_workers(client: Any, address: str) -> None:
    def installed() -> str:  # Nested, so that it is sent whole and a worker needs nothing of ours.
        try:
            return version("cogmeter")
        except PackageNotFoundError:
            return "none"

    try:
        client.submit(installed, pure=False).result(_WORKER_TIMEOUT_S)  # Wakes adaptive clusters.
    except TimeoutError:
        raise UserError(
            f"the Dask cluster at {address} had no free worker for {_WORKER_TIMEOUT_S:g} s. "
            f"Start some with: {_START_WORKERS.format(address)}"
        ) from None
    for worker, theirs in client.run(installed).items():
        if theirs != installed():
            raise UserError(
                f"the Dask worker {worker} has another cogmeter ({theirs}) than this machine "
                f"({installed()}). Install the same clone on every worker."
            )
    if max(client.nthreads().values(), default=1) > 1:
        log.warning(
            "A Dask worker runs one fold at a time, however many threads it has. To use every "
            "core, start them with: %s",
            _START_WORKERS.format(address),
        )


# On either a cluster or this machine.

Workers = int | Cluster
"""A number is joblib's `n_jobs`, for processes on this machine: -1 takes every core."""

_WORKER_START_S = 3.0
_LOG_EVERY_S = 10.0


def run_jobs(
    title: str, work: Callable[..., Result], jobs: Sequence[tuple[Any, ...]], workers: Workers
) -> list[Result]:
    """The results of `work(*job)` for each job, in order. Both must be possible to pickle.

    `title` is shown with the progress, on standard error.
    """
    if not jobs:
        return []
    coming = (
        workers.run(work, jobs)
        if isinstance(workers, Cluster)
        else _run_locally(work, jobs, workers)
    )
    console = Console(stderr=True)
    if console.is_terminal and log.isEnabledFor(logging.INFO):
        return list(track(coming, title, len(jobs), console=console, transient=True))
    results, logged_s = [], time.monotonic()
    for result in coming:
        results.append(result)
        if time.monotonic() - logged_s > _LOG_EVERY_S:
            logged_s = time.monotonic()
            log.info("%s: %d of %d", title, len(results), len(jobs))
    return results


def _run_locally(
    work: Callable[..., Result], jobs: Sequence[tuple[Any, ...]], n_jobs: int
) -> Iterator[Result]:
    started_s = time.monotonic()
    yield work(*jobs[0])
    # The first job tells whether the rest is worth starting processes for.
    is_brief = (time.monotonic() - started_s) * (len(jobs) - 1) < 2 * _WORKER_START_S
    with _children_ignore_ctrl_c():
        coming = Parallel(1 if is_brief else n_jobs, return_as="generator")(
            delayed(_work_in)(Path.cwd(), work, job) for job in jobs[1:]
        )
    yield from coming


@contextmanager
def _children_ignore_ctrl_c() -> Iterator[None]:
    """Ctrl-C reaches workers too, and one that is starting would print a traceback.

    Processes that start in this block inherit an ignored SIGINT. joblib ends them itself.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def _work_in(folder: Path, work: Callable[..., Result], job: tuple[Any, ...]) -> Result:
    """Workers are reused, so they may have started in another folder than the caller is in now."""
    with chdir(folder):
        return work(*job)
