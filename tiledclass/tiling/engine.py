"""The one way to map work over tiles."""

import queue
import threading
import time
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from tiledclass.errors import RunError
from tiledclass.tiling.progress import counting
from tiledclass.tiling.task import Opaque, Requirements, perform, verify

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")
Task = Callable[[Shared, Item], Result]


class Stopped(BaseException):
    """Unwinds a thread whose run was interrupted."""


@dataclass
class Engine:
    """Maps `function(shared, item)` on a Dask client, or in this thread if there is none.

    `shared` goes to each worker once. Only a bounded number of tasks is in flight, so neither the scheduler's
    memory nor the client's grows with the scene.
    """

    client: Any = None
    cores: int = 1
    memory: int = 2**31  # bytes for each core
    patience: float | None = None  # None where workers cannot go away
    expected: Requirements = field(default_factory=Requirements)
    stop: threading.Event = field(default_factory=threading.Event)
    _sent: WeakKeyDictionary[Any, Any] = field(default_factory=WeakKeyDictionary)

    def seeing(self, files: Iterable[str | Path]) -> "Engine":
        """An engine whose workers must see these files: those here now are asked, later ones at their first task."""
        if self.patience is None:
            return self
        sizes = tuple((str(name), Path(name).stat().st_size) for name in files)
        expected = Requirements(files=self.expected.files + sizes)
        self.client.run(verify, expected)
        return replace(self, expected=expected)

    def map(
        self, function: Task[Shared, Item, Result], shared: Shared, items: Collection[Item], label: str | None = None
    ) -> list[Result]:
        """Results in the order of the items."""
        results = dict(self._run(function, shared, items, label))
        return [results[index] for index in range(len(items))]

    def each(
        self, function: Task[Shared, Item, Result], shared: Shared, items: Collection[Item], label: str | None = None
    ) -> Iterator[Result]:
        """Results as they come, for callers that fold them in a way that no order changes."""
        return (result for _, result in self._run(function, shared, items, label))

    def overlap(self, function: Callable[[Item], Result], items: Iterable[Item], width: int) -> list[Result]:
        """Run `width` chains of maps at once, so that one's serial steps leave no worker idle."""
        with ThreadPoolExecutor(width) as pool:
            try:
                return list(pool.map(function, items))
            except BaseException as error:
                if not isinstance(error, Exception):
                    self.stop.set()
                raise

    def _run(self, function: Any, shared: Any, items: Collection[Any], label: str | None) -> Iterator[tuple[int, Any]]:
        if self.client is None:
            wrapped = Opaque(shared)
            outcomes: Any = enumerate(perform(Opaque(item), function, wrapped, self.expected) for item in items)
        else:
            outcomes = self._submit(function, self._send(shared), items)
        with counting(label, len(items)) as step:
            for index, outcome in outcomes:
                if isinstance(outcome, BaseException):
                    getattr(outcomes, "close", lambda: None)()
                    raise outcome
                step()
                yield index, outcome.value

    def _send(self, shared: Any) -> Any:
        """As a task's result and not by scatter, so that it outlives the worker that holds it."""
        with suppress(KeyError, TypeError):
            return self._sent[shared]
        future = self.client.submit(Opaque.itself, Opaque(shared), key=f"shared-{uuid.uuid4().hex}")
        with suppress(TypeError):
            self._sent[shared] = future
        return future

    def _submit(self, function: Any, shared: Any, items: Collection[Any]) -> Iterator[tuple[int, Any]]:
        from distributed import KilledWorker

        waiting, running = enumerate(items), dict[Any, int]()
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        token, most = uuid.uuid4().hex, max(16, 4 * self.cores)
        try:
            while True:
                if len(running) <= most // 2 and (batch := list(islice(waiting, most - len(running)))):
                    keys = [f"{function.__name__.strip('_')}-{token}-{index}" for index, _ in batch]
                    wrapped = [Opaque(item) for _, item in batch]
                    fixed = {"function": function, "shared": shared, "expected": self.expected}
                    for (index, _), future in zip(
                        batch, self.client.map(perform, wrapped, key=keys, **fixed), strict=True
                    ):
                        running[future] = index
                        future.add_done_callback(finished.put)
                if not running:
                    return
                done = [self._next(finished)]
                done += [finished.get() for _ in range(finished.qsize())]
                if any(future.cancelled() for future in done):
                    raise ClusterLost("The scheduler went away. Finished tiles are kept; run the same command again.")
                for future, outcome in zip(done, self.client.gather(done), strict=True):
                    yield running.pop(future), outcome
        except KilledWorker:
            raise RunError(
                "Workers died again and again on one task, most likely out of memory. "
                "Lower compute.tile or give the workers more memory, and run the same command again."
            ) from None
        finally:
            with suppress(Exception):  # a lost scheduler must not hide the first error
                if running and self.client.status == "running":
                    self.client.cancel(list(running))

    def _next(self, finished: queue.SimpleQueue[Any]) -> Any:
        last_worker_seen = time.monotonic()
        while not self.stop.is_set():
            with suppress(queue.Empty):
                return finished.get(timeout=1)
            if self.patience is None or self.client.status != "running" or self.client.nthreads():
                last_worker_seen = time.monotonic()
            elif time.monotonic() - last_worker_seen > self.patience:
                raise no_workers(self.patience)
        raise Stopped


class ClusterLost(RunError):
    """No task can run any more."""


def no_workers(patience: float) -> ClusterLost:
    return ClusterLost(
        f"The cluster has had no worker for {patience:g} s. Start workers or look at their logs, or raise "
        "compute.wait. Finished tiles are kept; run the same command again."
    )
