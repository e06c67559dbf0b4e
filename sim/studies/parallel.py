"""Running independent tasks on this machine's cores or on a Dask cluster."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import joblib
from tqdm import tqdm

from ... import values
from ...errors import InputError

# A cluster's size may change, so work is cut for this many workers.
_ASSUMED_CLUSTER_SIZE = 128
# A scheduler that has not answered in this time is taken to be a wrong address.
_CONNECT_SECONDS = 10

Result = TypeVar("Result")


@dataclass(frozen=True)
class Pool:
    """Results come in the order of the tasks, so they do not depend on the number of workers."""

    workers: int | None
    scheduler: str | None
    progress: bool

    def __post_init__(self) -> None:
        if self.workers is not None:
            values.integer(self.workers, "workers", 1, 1024)
            if self.scheduler is not None:
                raise InputError("workers", "cannot be combined with a scheduler, whose cluster has its own")

    @property
    def size(self) -> int:
        """The number of workers to cut work for. A cluster's may change, so that is a guess."""
        return _ASSUMED_CLUSTER_SIZE if self.scheduler else self.workers or int(joblib.cpu_count())

    def map(
        self, work: Callable[..., Result], tasks: Sequence[tuple[Any, ...]], title: str
    ) -> Iterator[Result]:
        results = self._on_cores(work, tasks) if self.scheduler is None else self._on_cluster(work, tasks)
        with closing(results):
            yield from tqdm(results, title, len(tasks), leave=False, disable=not self.progress)

    def _on_cores(
        self, work: Callable[..., Result], tasks: Sequence[tuple[Any, ...]]
    ) -> Generator[Result, None, None]:
        workers = max(1, min(self.size, len(tasks)))
        # Memory-mapping would hand workers arrays of another type than the single-process path sees.
        run = joblib.Parallel(workers, return_as="generator", max_nbytes=None)
        yield from run(joblib.delayed(work)(*task) for task in tasks)

    def _on_cluster(
        self, work: Callable[..., Result], tasks: Sequence[tuple[Any, ...]]
    ) -> Generator[Result, None, None]:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("scheduler", 'needs Dask; install it with: pip install ".[dask]"') from None
        try:
            client = Client(self.scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError("scheduler", f"cannot connect to {self.scheduler}: {error}") from None
        with client:
            for future in [client.submit(partial(work, *task), pure=False) for task in tasks]:
                yield future.result()
                future.release()
