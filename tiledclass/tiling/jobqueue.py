"""Workers as jobs of Slurm, PBS, SGE or LSF. dask-jobqueue pastes values into its script, so they are quoted here."""

import logging
import re
import shlex
import shutil
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tiledclass.errors import InputError, warn
from tiledclass.tiling.jobs import Jobs
from tiledclass.tiling.progress import duration
from tiledclass.tiling.settings import LOOPBACK, JobQueue

_JOBS = {"slurm": "SLURMJob", "pbs": "PBSJob", "sge": "SGEJob", "lsf": "LSFJob"}
_PEM_FILES = {"ca_file": "certificate.pem", "cert": "certificate.pem", "key": "key.pem"}


def _job_class(queue: JobQueue) -> Any:
    try:
        import dask_jobqueue
    except ImportError:
        raise InputError("compute.cluster needs dask-jobqueue. Install tiledclass with its [jobqueue] extra.") from None
    base: Any = getattr(getattr(dask_jobqueue, queue.kind), _JOBS[queue.kind])

    class Job(base):
        def __init__(self, *args: Any, security: Any = None, interface: Any = None, **options: Any) -> None:
            # Both reach the script through `_options`, quoted.
            super().__init__(*args, **options)

        async def _submit_job(self, script: str) -> Any:
            if queue.kind != "lsf":
                return await super()._submit_job(script)
            # dask-jobqueue would throw away what bsub says of a refusal.
            return await self._call([f"{self.submit_command} < {shlex.quote(script)}"], shell=True)

    return Job


def _configured_tls() -> dict[str, str] | None:
    from distributed.security import Security

    files = Security().get_tls_config_for_role("worker")
    return {name: files[name] for name in _PEM_FILES if files[name]} if files["ca_file"] and files["cert"] else None


def walltime_seconds(queue: JobQueue) -> int:
    """A time with fewer than three parts means what it means to that batch system."""
    days, _, clock = queue.walltime.rpartition("-")
    parts = [int(part) for part in clock.split(":")]
    first = {"slurm": (60, 60), "lsf": (60, 3600)}.get(queue.kind, (1, 60))[len(parts) > 1]
    unit = 3600 if days or len(parts) == 3 else first
    seconds = int(days or 0) * 86400 + sum(part * unit // 60**place for place, part in enumerate(parts))
    if unit < 3600 or (not days and len(parts) < 3):
        warn(
            f"On {queue.kind}, the walltime {queue.walltime} means {duration(seconds)}. "
            "Write hours, minutes and seconds, as in '08:00:00', which means the same everywhere."
        )
    return seconds


def _options(queue: JobQueue, scratch: Path) -> dict[str, Any]:
    from dask.utils import parse_bytes

    arguments = ["--no-dashboard", "--dashboard-address", LOOPBACK]
    if seconds := walltime_seconds(queue):  # 0 is no limit
        # A worker that leaves by itself hands its results on. The margin also covers the time that it took to start.
        margin = min(max(seconds // 10, 15), 300, seconds // 2)
        arguments += ["--lifetime", f"{seconds - margin}s", "--lifetime-stagger", f"{margin // 5}s"]
    if queue.interface:
        arguments += ["--interface", queue.interface]
    if queue.tls:
        files = _configured_tls() or {name: str(scratch / file) for name, file in _PEM_FILES.items()}
        arguments += [word for name, file in files.items() for word in (f"--tls-{name.replace('_', '-')}", file)]
    processes = queue.processes or max(n for n in range(1, max(queue.cores // 4, 1) + 1) if queue.cores % n == 0)
    logs = shlex.quote(str(scratch.parent / "logs"))
    options = {
        "cores": queue.cores,
        "processes": processes,
        "memory": queue.memory,
        "walltime": f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}",
        "job_name": "tiledclass",
        "protocol": "tls://" if queue.tls else "tcp://",
        "python": shlex.quote(queue.python or sys.executable),
        "queue": queue.queue and shlex.quote(queue.queue),
        "account" if queue.kind in ("slurm", "pbs") else "project": queue.account and shlex.quote(queue.account),
        "worker_extra_args": [shlex.quote(word) for word in arguments],
        "job_script_prologue": [f'mkdir -p {logs} && exec >> {logs}/"$(hostname)-$$.log" 2>&1', *queue.prologue],
        "job_extra_directives": ["-o /dev/null", *["-j oe"] * (queue.kind == "pbs"), *queue.directives],
    }
    # Sites differ in what they call memory, so a directive that asks for some replaces ours.
    if queue.kind == "sge" and not re.search(r"(mem\w*|_free|h_data|h_rss)=", " ".join(queue.directives)):
        options["resource_spec"] = f"m_mem_free={parse_bytes(queue.memory) // queue.cores // 2**20}M"
    if queue.kind == "lsf":  # it counts hours and minutes
        options |= {"walltime": "{:02}:{:02}".format(*divmod(-(-seconds // 60), 60)), "use_stdin": True}
    return options


def job_script(queue: JobQueue, scratch: Path) -> str:
    options = _options(queue, scratch)
    return str(_job_class(queue)(f"{options['protocol']}SCHEDULER:PORT", name="NAME", **options).job_script())


def _security(scratch: Path) -> Any:
    from distributed.security import Security

    if _configured_tls():
        return Security(require_encryption=True)
    try:
        security: Any = Security.temporary()
    except ImportError:
        raise InputError("TLS needs the cryptography package. Install tiledclass with its [jobqueue] extra.") from None
    scratch.mkdir(parents=True, exist_ok=True)
    scratch.chmod(0o700)  # whoever reads the key can run code on the cluster
    files = {name: scratch / file for name, file in _PEM_FILES.items()}
    files["cert"].write_text(security.tls_worker_cert)
    files["key"].touch(0o600)
    files["key"].write_text(security.tls_worker_key)
    roles = {
        f"tls_{role}_{part}": str(files[part]) for role in ("client", "scheduler", "worker") for part in ("cert", "key")
    }
    return Security(require_encryption=True, tls_ca_file=str(files["ca_file"]), **roles)


@contextmanager
def job_cluster(queue: JobQueue, scratch: Path) -> Iterator[Any]:
    """Leaving it cancels every job, queued or running."""
    job = _job_class(queue)
    from dask_jobqueue import JobQueueCluster

    if not shutil.which(command := job.submit_command.split()[0]):
        raise InputError(
            f"compute.cluster is {queue.kind}, but there is no {command} here. Run on a node that can submit jobs."
        )
    scheduler = {"interface": queue.interface} if queue.interface else {"host": queue.host or socket.gethostname()}
    try:
        cluster = JobQueueCluster(
            job_cls=job,
            security=_security(scratch) if queue.tls else None,
            scheduler_options={"dashboard": False, "dashboard_address": LOOPBACK, **scheduler},
            silence_logs=logging.CRITICAL,
            **_options(queue, scratch),
        )
    except (RuntimeError, OSError) as error:
        raise InputError(f"Cannot start the scheduler: {error}. Check compute.cluster.host or interface.") from None
    jobs = Jobs(queue, cluster, job, _options(queue, scratch))
    try:
        if "://127." in cluster.scheduler_address and not queue.host:
            warn(
                "The scheduler listens on loopback, which other nodes cannot reach. "
                "Set compute.cluster.interface or host."
            )
        cluster.sync(jobs.start)
        if not jobs.submitted:
            raise InputError(f"{command} refused the job: {jobs.refusal}. `tiledclass check` prints the script.")
        if jobs.refusal:
            warn(f"{command} refused some of the jobs: {jobs.refusal}.")
        yield cluster
    finally:
        try:
            cluster.sync(jobs.close)
        finally:
            cluster.close()
