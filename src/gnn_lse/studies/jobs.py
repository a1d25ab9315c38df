"""A study as independent jobs, which run here or on a Dask cluster and are taken in, in order."""

import pickle
import threading
import warnings
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import closing, suppress
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np
import pyarrow as pa

from gnn_lse import __version__
from gnn_lse.arrays import Array
from gnn_lse.errors import GridWarning, InputError
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.io.tables.scenarios import ScenarioChunk

_JOBS_PER_THREAD = 2  # in flight: one runs while the other's result travels
_CONNECT_SECONDS = 10
_PATIENCE_SECONDS = 15
_worker = threading.local()
_warning_hook_lock = threading.Lock()


class TableRows(NamedTuple):
    """Rows to append to one of a study's tables."""

    table: str
    labels: list[str]  # of scenarios
    which: Array  # (rows,) the position of each row's label
    columns: Mapping[str, Any]
    dates: Sequence[str] | None = None  # as in `ScenarioChunk`

    def labelled(self) -> pa.Table:
        """With the `scenario` column first."""
        scenario = pa.array(self.labels, pa.string()).take(self.which.astype(np.int64))
        return pa.table({"scenario": scenario, **self.columns})


class StudyJob(NamedTuple):
    """Some scenarios that one thread or one worker can solve alone."""

    labels: list[str]
    scenarios: Scenarios
    done: float = 1.0  # the share of its chunk that is finished with it
    detail: Any = None  # the study's own
    dates: Sequence[str] | None = None  # as in `ScenarioChunk`

    @property
    def names(self) -> Sequence[str]:
        """The scenarios as a report names them. The tables have the `labels`."""
        return self.dates or self.labels


class ParallelStudy:
    """`work` changes nothing, so it may run anywhere and twice. `findings` has a method `merge`."""

    findings: Any
    at_once = 1  # how many of its jobs may run side by side in one process

    def jobs(self, chunk: ScenarioChunk) -> Iterator[StudyJob]:
        raise NotImplementedError

    def work(self, job: StudyJob) -> tuple[Any, list[TableRows]]:
        """The job's own findings, and its rows."""
        raise NotImplementedError

    def take(self, job: StudyJob, findings: Any, rows: list[TableRows]) -> list[TableRows]:
        """The rows that are now ready to be written."""
        self.findings.merge(findings)
        return rows


def solver_threads(threads: int | None, scheduler: str | None) -> int | None:
    """A cluster runs a job on each of its threads already."""
    return 1 if threads is None and scheduler is not None else threads


def run_study(
    study: ParallelStudy, chunks: Iterable[ScenarioChunk], scheduler: str | None = None
) -> Generator[tuple[list[TableRows], float], None, None]:
    """Each job's rows, and the share of the table that is finished."""
    progress: deque[float] = deque()

    def jobs() -> Iterator[StudyJob]:
        before = 0.0
        for chunk in chunks:
            for job in study.jobs(chunk):
                progress.append(before + job.done * (chunk.share_read - before))
                yield job
            before = chunk.share_read

    with closing(
        _run_locally(study, jobs()) if scheduler is None else _run_on_cluster(study, jobs(), scheduler)
    ) as results:
        for job, (findings, rows) in results:
            ready = study.take(job, findings, rows)
            yield [each._replace(dates=job.dates) for each in ready], progress.popleft()


def _run_locally(
    study: ParallelStudy, jobs: Iterator[StudyJob]
) -> Generator[tuple[StudyJob, Any], None, None]:
    if study.at_once == 1:
        yield from ((job, study.work(job)) for job in jobs)
        return
    pool = ThreadPoolExecutor(study.at_once)
    waiting = deque[tuple[StudyJob, Future[Any]]]()
    try:
        while True:
            while len(waiting) <= study.at_once and (job := next(jobs, None)):
                waiting.append((job, pool.submit(study.work, job)))
            if not waiting:
                return
            job, future = waiting.popleft()
            yield job, future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _run_on_cluster(
    study: ParallelStudy, jobs: Iterator[StudyJob], address: str
) -> Generator[tuple[StudyJob, Any], None, None]:
    with _connect(address) as client:
        import cloudpickle

        # The result of a task, unlike scattered data, is made again when its worker dies.
        token = uuid4().hex
        waiting = deque[tuple[StudyJob, Any]]()
        stored = client.submit(bytes, cloudpickle.dumps(study), key=f"gnn-lse-study-{token}")
        while True:
            room = _JOBS_PER_THREAD * max(sum(client.nthreads().values()), 1)
            while len(waiting) < room and (job := next(jobs, None)):
                key = f"gnn-lse-job-{uuid4().hex}"
                waiting.append((job, client.submit(_remote_work, __version__, token, stored, job, key=key)))
            if not waiting:
                return
            job, future = waiting.popleft()
            result, messages = _wait_for_result(client, future, address)
            future.release()
            for message in messages:
                warnings.warn(message, GridWarning, stacklevel=2)
            yield job, result


def _connect(address: Any) -> Any:
    if not isinstance(address, str) or not address.strip():
        raise InputError(f"scheduler is an address such as tcp://127.0.0.1:8786, not {address!r}.")
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask: pip install 'gnn-lse[distributed]'") from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, TypeError, ValueError) as error:  # TypeError: tls:// with no certificates
        raise InputError(f"{address}: no Dask scheduler can be reached there: {error}") from None


def _wait_for_result(client: Any, future: Any, address: str) -> Any:
    from distributed import KilledWorker

    try:
        while True:
            with suppress(TimeoutError):
                return future.result(_PATIENCE_SECONDS)
            if future.done():  # the timeout was the job's own, or its result is slow to arrive
                return future.result()
            if not client.nthreads():
                warnings.warn(
                    f"{address}: the cluster has no worker; waiting for one.", GridWarning, stacklevel=2
                )
    except KilledWorker:
        cause = "one job has ended several workers. Have they enough memory, and gnn-lse installed?"
    except ImportError as error:
        cause = f"a worker lacks a package: {error}."
    except (CancelledError, OSError) as error:
        cause = f"the cluster was lost: {error}"
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a traceback's exit status of 1 would say that results were written
        if "deserialization of the task graph" not in str(error):  # Dask has no class for this
            raise InputError(f"{address}: a job failed on the cluster: {error!r}") from error
        cause = (
            f"the scheduler cannot read the jobs. Install gnn-lse {__version__} where `dask scheduler` runs, "
            "as on the workers, with the same versions of Python and Dask."
        )
    raise InputError(f"{address}: {cause}")


def _remote_work(version: str, token: str, stored: bytes, job: StudyJob) -> tuple[Any, list[str]]:
    """With the warnings that it gave. Each thread keeps its own copy of the latest study."""
    if version != __version__:
        raise InputError(
            f"A worker has gnn-lse {__version__}, and this is {version}. Install the same on all."
        )
    if getattr(_worker, "token", None) != token:
        _worker.study = pickle.loads(stored)
        _worker.token = token
    _collect_warnings()
    _worker.messages = messages = list[str]()
    try:
        return _worker.study.work(job), messages
    finally:
        del _worker.messages


def _collect_warnings() -> None:
    """`catch_warnings` would mix up a worker's threads."""
    with _warning_hook_lock:
        warnings.filterwarnings("default", category=GridWarning)  # also forgets which were shown
        if (usual := warnings.showwarning).__module__ != __name__:

            def show(message: Any, category: Any, *where: Any, **more: Any) -> None:
                if issubclass(category, GridWarning) and hasattr(_worker, "messages"):
                    _worker.messages.append(str(message))
                else:
                    usual(message, category, *where, **more)

            warnings.showwarning = show
