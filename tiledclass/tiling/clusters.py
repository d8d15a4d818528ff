"""Finding or starting the Dask cluster."""

import json
import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from tiledclass.errors import InputError, RunError, log
from tiledclass.tiling.engine import MOST_DEATHS, Engine, no_workers
from tiledclass.tiling.settings import LOOPBACK, Compute
from tiledclass.version import __version__

_CONFIG = {
    "distributed.admin.large-graph-warning-threshold": "1GB",  # samples travel once, on purpose
    "distributed.admin.tick.limit": "1h",
    "distributed.scheduler.allowed-failures": MOST_DEATHS,
    "distributed.worker.profile.enabled": False,  # its sampling takes the GIL a hundred times a second
}


def capacity(compute: Compute) -> tuple[int, int]:
    """The cores that the settings promise, and the bytes of memory for each."""
    from dask.system import CPU_COUNT
    from dask.utils import parse_bytes
    from distributed.system import MEMORY_LIMIT

    cores = compute.workers or CPU_COUNT
    memory = MEMORY_LIMIT // cores
    if queue := compute.cluster:
        cores, memory = queue.cores * queue.jobs, parse_bytes(queue.memory) // queue.cores
    return cores, parse_bytes(compute.memory) if compute.memory else memory


@contextmanager
def start_engine(compute: Compute, scratch: Path) -> Iterator[Engine]:
    """The named cluster; else the active client; else threads in this process."""
    import dask
    import distributed

    cores, memory = capacity(compute)
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_CONFIG))
        stack.enter_context(_as_quiet_as_the_program())
        client = None if compute.workers or compute.scheduler or compute.cluster else _active_client()
        if client is None and not compute.scheduler and not compute.cluster:
            cluster = stack.enter_context(_local_cluster(cores, scratch))
            client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
            engine = Engine(client, cores, memory)
        else:
            if compute.cluster:
                from tiledclass.tiling.jobqueue import job_cluster

                cluster = stack.enter_context(job_cluster(compute.cluster, scratch))
                client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
            elif compute.scheduler:
                client = stack.enter_context(_connect(compute.scheduler, compute.patience))
            engine = Engine(client, cores, memory, compute.patience)
            _meet_workers(engine, compute)
        try:
            yield engine
        finally:
            engine.stop.set()


@contextmanager
def _as_quiet_as_the_program() -> Iterator[None]:
    """Dask sets its own loggers to INFO, whatever level the program asked for."""
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.scheduler", "distributed.worker")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(max(logger.getEffectiveLevel(), logging.getLogger().level))
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _active_client() -> Any:
    import distributed

    try:
        return distributed.default_client()
    except ValueError:
        return None


def _local_cluster(cores: int, scratch: Path) -> Any:
    """Threads start in a tenth of the time of processes, and the kernels release the GIL."""
    import distributed
    from distributed.comm import inproc

    # Left to itself, Dask names in-process addresses after the route to a public DNS server.
    inproc.global_manager._ip = "127.0.0.1"
    cluster: Any = distributed.LocalCluster(
        processes=False,
        n_workers=1,
        threads_per_worker=cores,
        memory_limit=0,
        local_directory=str(scratch),
        silence_logs=logging.CRITICAL,
        # Dask's HTTP servers cannot be turned off, and by default they listen on every interface.
        dashboard_address=LOOPBACK,
        worker_dashboard_address=LOOPBACK,
        scheduler_kwargs={"dashboard": False},
    )
    cluster.loop.asyncio_loop.set_exception_handler(_unless_timeout)
    return cluster


def _unless_timeout(loop: Any, context: dict[str, Any]) -> None:
    """A timer of Dask's that runs out just as the cluster closes would print an error after a good run."""
    if not isinstance(context.get("exception"), TimeoutError):
        loop.default_exception_handler(context)


def _written_address(file: Path) -> Any:
    try:
        return json.loads(file.read_bytes())["address"]
    except (OSError, ValueError, LookupError, TypeError):
        return None


def _address(scheduler: str, patience: float) -> str:
    if not Path(scheduler).is_absolute():
        return scheduler
    deadline = time.monotonic() + patience
    # A scheduler that was started beside us may not have written its file yet.
    while not (address := _written_address(Path(scheduler))):
        if Path(scheduler).exists() and time.time() - Path(scheduler).stat().st_mtime > 5:
            raise InputError(f"{scheduler} is no scheduler file. Give the one from `dask scheduler --scheduler-file`.")
        if time.monotonic() > deadline:
            raise InputError(f"The scheduler file {scheduler} did not appear in {patience:g} s. Check its path.")
        time.sleep(0.2)
    return str(address)


def _connect(scheduler: str, patience: float) -> Any:
    import distributed

    address = _address(scheduler, patience)
    try:
        if address.startswith("tls://") and not distributed.Security().get_connection_args("client")["ssl_context"]:
            raise ValueError("it uses TLS, and no certificate is configured")
        return distributed.Client(address, timeout=min(max(patience, 5), 30), set_as_default=False)
    except Exception as error:  # Dask raises many types here, by transport
        why = str(error.__cause__ or error) or "it does not answer"
        raise RunError(
            f"Cannot connect to the scheduler {address}: {why}. Check that it runs; if it "
            "uses TLS, give the certificates through Dask's distributed.comm.tls settings."
        ) from None


def _meet_workers(engine: Engine, compute: Compute) -> None:
    client, deadline = engine.client, time.monotonic() + compute.patience
    if not client.nthreads():
        log.info(f"waiting up to {compute.patience:g} s for a worker")
    while not client.nthreads():
        if time.monotonic() > deadline:
            raise no_workers(compute.patience)
        time.sleep(0.2)
    versions = client.get_versions(packages=["tiledclass"])
    for name, found in {"the scheduler": versions["scheduler"], **versions["workers"]}.items():
        if (version := found["packages"].get("tiledclass")) != __version__:
            has = f"tiledclass {version}" if version else "no tiledclass"
            raise InputError(f"On the cluster, {name} has {has}. Install version {__version__} there.")
    if not compute.cluster:
        engine.cores = max(sum(client.nthreads().values()), 1)
        workers = client.scheduler_info()["workers"].values()
        limits = [w["memory_limit"] // w["nthreads"] for w in workers if w["memory_limit"]]
        if limits and not compute.memory:
            engine.memory = min(limits)
