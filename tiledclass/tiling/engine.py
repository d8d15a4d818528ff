"""The one way to map work over tiles."""

import asyncio
import math
import queue
import threading
import time
import uuid
from collections.abc import Callable, Collection, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from tiledclass.errors import InputError, RunError
from tiledclass.tiling.progress import counting
from tiledclass.tiling.task import Opaque, Requirements, perform, verify

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")
Task = Callable[[Shared, Item], Result]
Outcomes = Generator[tuple[int, Any], None, None]  # each item's index, and its result or error

# The scheduler takes about a millisecond for a task, so tasks must last longer the more cores there are to feed.
TASK_SECONDS_A_CORE, MOST_TASK_SECONDS = 0.01, 10
MOST_DEATHS = 10  # of workers under one task. Pre-emption is no fault of the task, so this is generous.


class Stopped(BaseException):
    """Unwinds a thread whose run was interrupted."""


@dataclass
class Engine:
    """Maps `function(shared, item)` on a Dask client, or in this thread if there is none.

    `shared` goes to each worker once. Only a bounded number of tasks is in flight, so neither the scheduler's
    memory nor the client's grows with the scene. Quick items travel several to a task.
    """

    client: Any = None
    cores: int = 1
    memory: int = 2**31  # bytes for each core
    patience: float | None = None  # None where workers cannot go away
    expected: Requirements = field(default_factory=Requirements)
    stop: threading.Event = field(default_factory=threading.Event)
    needed: Callable[[], bool] | None = None  # without a client: whether anybody still waits for the work
    _seconds: dict[str, float] = field(default_factory=dict)  # that an item took, by stage
    _sent: WeakKeyDictionary[Any, Any] = field(default_factory=WeakKeyDictionary)

    def seeing(self, files: Iterable[str | Path]) -> "Engine":
        """An engine whose workers must see these files. Each checks at its first task.

        The first time, those here now are asked at once, so that a refusal comes before any work.
        """
        if self.patience is None:
            return self
        sizes = tuple((str(name), Path(name).stat().st_size) for name in files)
        expected = Requirements(files=self.expected.files + sizes)
        if not self.expected.files:
            for answer in self._wait(self.client.run(verify, expected, on_error="return", asynchronous=True)).values():
                if isinstance(answer, InputError):  # any other error is of a worker that has just left
                    raise answer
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
            outcomes = self._here(function, Opaque(shared), items)
        else:
            outcomes = self._submit(
                function, self._send(shared), items, f"{function.__name__} {(label or '').split(' ')[-1]}"
            )
        with counting(label, len(items)) as step:
            for index, outcome in outcomes:
                if isinstance(outcome, BaseException):
                    outcomes.close()
                    raise outcome
                step()
                yield index, outcome

    def _send(self, shared: Any) -> Any:
        """As a task's result and not by scatter, so that it outlives the worker that holds it."""
        with suppress(KeyError, TypeError):
            return self._sent[shared]
        future = self.client.submit(Opaque.itself, Opaque(shared), key=f"shared-{uuid.uuid4().hex}")
        with suppress(TypeError):
            self._sent[shared] = future
        return future

    def _here(self, function: Any, shared: Opaque, items: Collection[Any]) -> Outcomes:
        for index, item in enumerate(items):
            if self.needed and not self.needed():
                raise ClusterLost("The run that wanted this work has ended.")
            yield index, perform(Opaque([item]), function, shared, self.expected).value[0][0]

    def _bundle_size(self, stage: str, left: int) -> int:
        """Enough items to be worth a task, and few enough to leave each core some. One, until their time is known."""
        wanted = min(TASK_SECONDS_A_CORE * self.cores, MOST_TASK_SECONDS)
        return max(min(int(wanted / self._seconds.get(stage, math.inf)), left // self.cores, 64), 1)

    def _submit(self, function: Any, shared: Any, items: Collection[Any], stage: str) -> Outcomes:
        from distributed import KilledWorker

        waiting, left, most = enumerate(items), len(items), max(16, 3 * self.cores)
        running: dict[Any, tuple[dict[int, Any], int]] = {}  # each task's items, and the deaths under them so far
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()

        def submit(bundles: list[dict[int, Any]], deaths: int = 0) -> None:
            keys = [f"{function.__name__.strip('_')}-{uuid.uuid4().hex}" for _ in bundles]
            wrapped = [Opaque(list(bundle.values())) for bundle in bundles]
            fixed = {"function": function, "shared": shared, "expected": self.expected}
            for bundle, future in zip(bundles, self.client.map(perform, wrapped, key=keys, **fixed), strict=True):
                running[future] = bundle, deaths
                future.add_done_callback(finished.put)

        try:
            while running or left:
                if left and len(running) <= most // 2:
                    size = self._bundle_size(stage, left)
                    bundles = [own for _ in range(most - len(running)) if (own := dict(islice(waiting, size)))]
                    left -= sum(map(len, bundles))
                    submit(bundles)
                done = [self._next(finished), *(finished.get() for _ in range(finished.qsize()))]
                for future, outcome in self._gather(done):
                    bundle, deaths = running.pop(future)
                    if isinstance(outcome, KilledWorker):  # an outside scheduler gives up sooner than we do
                        if (deaths := deaths + outcome.allowed_failures + 1) > MOST_DEATHS:
                            raise _too_many_deaths(deaths)
                        submit([bundle], deaths)
                        continue
                    results, seconds = outcome.value
                    self._seconds[stage] = max(seconds, 0.7 * self._seconds.get(stage, 0), 1e-4)
                    yield from zip(bundle, results, strict=False)
        finally:
            with suppress(Exception):  # a lost scheduler must not hide the first error
                if running and self.client.status == "running":
                    self.client.cancel(list(running))

    def _gather(self, futures: list[Any]) -> list[tuple[Any, Any]]:
        """A result that was lost with its worker is computed again, which may take as long as any other."""
        from distributed import KilledWorker

        async def outcome(future: Any) -> Any:
            try:
                return await self.client.gather(future, asynchronous=True)
            except KilledWorker as error:
                return error

        async def outcomes() -> list[Any]:
            return await asyncio.gather(*map(outcome, futures))  # Dask joins them into one request

        try:
            return list(zip(futures, self._wait(outcomes()), strict=True))
        except (CancelledError, OSError):
            if self.client.status == "running" and not any(future.cancelled() for future in futures):
                raise
            raise ClusterLost("The scheduler went away. Finished tiles are kept; run the same command again.") from None

    def _wait(self, coroutine: Any) -> Any:
        answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
        (
            call := asyncio.run_coroutine_threadsafe(_awaited(coroutine), self.client.loop.asyncio_loop)
        ).add_done_callback(answers.put)
        try:
            return self._next(answers).result()
        finally:
            call.cancel()

    def _next(self, finished: queue.SimpleQueue[Any]) -> Any:
        """Every wait goes through here, so that none outlasts the patience."""
        last_worker_seen = time.monotonic()
        while not self.stop.is_set():
            with suppress(queue.Empty):
                return finished.get(timeout=1)
            if self.patience is None or self._has_workers():
                last_worker_seen = time.monotonic()
            elif time.monotonic() - last_worker_seen > self.patience:
                raise no_workers(self.patience)
        raise Stopped

    def _has_workers(self) -> bool:
        with suppress(OSError, AttributeError):  # the connection may close at any moment
            return self.client.status == "running" and bool(self.client.nthreads(callback_timeout=10))
        return False


async def _awaited(awaitable: Any) -> Any:
    return await awaitable


def _too_many_deaths(count: int) -> RunError:
    return RunError(
        f"{count} workers died while on one task. If they ran out of memory, lower compute.tile or give them more. "
        "If their jobs were ended, just run the same command again: finished tiles are kept."
    )


class ClusterLost(RunError):
    """No task can run any more."""


def no_workers(patience: float) -> ClusterLost:
    return ClusterLost(
        f"The cluster has had no worker for {patience:g} s. Start workers or look at their logs, or raise "
        "compute.wait. Finished tiles are kept; run the same command again."
    )
