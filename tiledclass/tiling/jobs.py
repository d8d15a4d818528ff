"""Keeping a batch system's jobs at the number wanted, for as long as there is work.

dask-jobqueue writes and submits them, but it does not notice the end of a job of several processes, or of one that
never started a worker.
"""

import asyncio
import math
import re
import time
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from typing import Any

from tiledclass.errors import log
from tiledclass.tiling.settings import JobQueue

GRACE = 5  # seconds in which a job may restart its last worker
POLL = 30  # seconds between questions to the batch system, and between tries after a refusal
ANSWER = 120  # seconds for a command of the batch system
IDLE = 60  # seconds of too little work before an adaptive cluster shrinks
_LISTS = {"slurm": ["squeue", "--noheader", "--format=%i"], "pbs": ["qstat"], "sge": ["qstat"], "lsf": ["bjobs", "-w"]}


@dataclass
class _Submitted:
    job: Any
    last_seen: float | None = None  # with a worker


@dataclass
class Jobs:
    """Its methods run in the scheduler's event loop."""

    queue: JobQueue
    cluster: Any
    job_class: Any
    options: dict[str, Any]
    submitted: dict[str, _Submitted] = field(default_factory=dict)
    refusal: str | None = None
    _numbers: "count[int]" = field(default_factory=count)
    _closing: asyncio.Event = field(default_factory=asyncio.Event)
    _busy: asyncio.Lock = field(default_factory=asyncio.Lock)
    _watcher: Any = None
    _polled: float = field(default_factory=time.monotonic)
    _needed: float = field(default_factory=time.monotonic)  # when all the jobs last were

    async def start(self) -> None:
        async with self._busy:
            await self._submit(1 if self.queue.adaptive else self.queue.jobs)
        self._watcher = asyncio.create_task(self._watch())

    async def close(self) -> None:
        self._closing.set()
        async with self._busy:  # a submission that is under way must not be missed
            await self._cancel(list(self.submitted))

    async def _submit(self, wanted: int) -> None:
        self.refusal = None
        while len(self.submitted) < wanted and not self._closing.is_set():
            name = f"tiledclass-{next(self._numbers)}"
            job = self.job_class(self.cluster.scheduler_address, name=name, **self.options)
            try:
                await asyncio.wait_for(job.start(), ANSWER)
            except (RuntimeError, ValueError, OSError) as error:
                self.refusal = " ".join(str(error).split("stderr:")[-1].split()) or "it gave no answer"
                return
            self.submitted[name] = _Submitted(job)

    async def _cancel(self, names: list[str]) -> None:
        for start in range(0, len(names), 16):
            await asyncio.gather(*(self._end(self.submitted.pop(name).job) for name in names[start : start + 16]))

    async def _end(self, job: Any) -> None:
        """A job that has ended may be refused too, so only one that is still listed is a failure."""
        for _ in range(3):
            with suppress(RuntimeError, OSError, ValueError):
                await asyncio.wait_for(job._call([*job.cancel_command.split(), job.job_id]), ANSWER)
                return
            if (listed := await self._listed()) is not None and job.job_id.split(".")[0] not in listed:
                return
            await asyncio.sleep(1)
        log.warning(f"The job {job.job_id} could not be cancelled. Run: {job.cancel_command} {job.job_id}")

    async def _watch(self) -> None:
        while not self._closing.is_set():
            try:
                async with self._busy:
                    await self._adjust()
            except Exception as error:  # nobody awaits this loop, and it must go on
                log.warning(f"Cannot keep track of the cluster's jobs just now: {error!r}.")
            with suppress(TimeoutError):
                await asyncio.wait_for(self._closing.wait(), 1)

    async def _adjust(self) -> None:
        now, workers = time.monotonic(), self._workers()
        for name in workers.keys() & self.submitted.keys():
            self.submitted[name].last_seen = now
        ended = [name for name, own in self.submitted.items() if own.last_seen and now - own.last_seen > GRACE]
        waiting = {name: own.job.job_id.split(".")[0] for name, own in self.submitted.items() if not own.last_seen}
        if due := now - self._polled > POLL:
            self._polled, listed = now, await self._listed() if waiting else None
            ended += [name for name, number in waiting.items() if listed is not None and number not in listed]
        if ended:
            log.info(f"{len(ended)} of the cluster's jobs ended")
        await self._cancel(ended)
        if (wanted := self._wanted()) >= len(self.submitted):
            self._needed = now
        if wanted > len(self.submitted) and (due or not self.refusal):
            await self._submit(wanted)
            if self.refusal:
                log.warning(f"A job was refused, and will be tried again: {self.refusal}.")
        elif now - self._needed > IDLE:
            await self._shrink(len(self.submitted) - wanted, workers)

    def _workers(self) -> dict[str, list[Any]]:
        """By job. The workers of a job of several processes have its name and a number."""
        found: dict[str, list[Any]] = {}
        for worker in self.cluster.scheduler.workers.values():
            found.setdefault("-".join(str(worker.name).split("-")[:2]), []).append(worker)
        return found

    def _wanted(self) -> int:
        if not self.queue.adaptive:
            return self.queue.jobs
        tasks = sum(task.state not in ("memory", "erred", "released") for task in self.cluster.scheduler.tasks.values())
        return min(max(math.ceil(tasks / self.queue.cores), 1), self.queue.jobs)

    async def _listed(self) -> set[str] | None:
        """The numbers of the jobs that the batch system knows; None if it does not answer."""
        with suppress(RuntimeError, OSError, ValueError):
            text = await asyncio.wait_for(self.job_class._call(_LISTS[self.queue.kind]), POLL)
            return set(re.findall(r"^\s*(\d+)", text, re.MULTILINE))
        return None

    async def _shrink(self, surplus: int, workers: dict[str, list[Any]]) -> None:
        """Queued jobs go first, and busy ones stay."""
        idle = [name for name in self.submitted if not any(worker.processing for worker in workers.get(name, []))]
        leaving = sorted(idle, key=lambda name: name in workers)[:surplus]
        if addresses := [worker.address for name in leaving for worker in workers.get(name, [])]:
            with suppress(OSError, KeyError):
                await self.cluster.scheduler.retire_workers(addresses, close_workers=True)
        await self._cancel(leaving)
