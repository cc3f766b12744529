"""The Celery app: its one task, and the settings that keep a worker going through faults.

Celery carries calls, not jobs. A call means "a step is waiting", and the process that takes it leases
whichever step's turn it is. So there is no result backend, and nothing to acknowledge late or to revoke.
"""

import gc
import warnings
from functools import cache
from pkgutil import resolve_name
from typing import Any

from celery import Celery, current_app, shared_task, signals
from celery.exceptions import SecurityWarning
from kombu.entity import Exchange, Queue

from stochstab_worker import scripts
from stochstab_worker.connections.broker import broker_settings
from stochstab_worker.processes.config import WorkerConfig
from stochstab_worker.processes.runner import Runner
from stochstab_worker.processes.upkeep import Upkeep


def run_worker(config: WorkerConfig) -> None:
    """Run a Celery worker until it is sent SIGTERM."""
    config.start_logging()
    # Processes forked from here on, replacements included, start with the mathematics loaded.
    resolve_name(config.kinds)
    gc.freeze()
    # Celery's warning about root recommends a flag of its own command, which is not in use.
    warnings.simplefilter("ignore", SecurityWarning)
    app = Celery("stochstab", include=[__name__])
    app.conf.update(_settings(config))
    app.steps["consumer"].add(Upkeep)
    app.Worker(
        concurrency=config.processes,
        quiet=True,
        without_gossip=True,
        without_mingle=True,
        without_heartbeat=True,
    ).start()


@shared_task(name="stochstab.step")  # type: ignore[untyped-decorator]
def step() -> None:
    """Run the step whose turn it is."""
    _runner().run_next_step()


def _settings(config: WorkerConfig) -> dict[str, Any]:
    return broker_settings(config.redis_url) | {
        "stochstab": config,
        "accept_content": ["json"],
        "task_ignore_result": True,
        # A worker writes nothing of Celery's to Redis, so it can connect to one that is full.
        "task_queues": [Queue(scripts.CALLS, Exchange(""), scripts.CALLS, no_declare=True)],  # type: ignore[no-untyped-call]
        "task_default_queue": scripts.CALLS,
        "worker_enable_remote_control": False,
        "broker_connection_retry_on_startup": True,
        "broker_channel_error_retry": True,
        "worker_consumer": "stochstab_worker.processes.upkeep:PromptConsumer",
        "worker_disable_prefetch": True,
        "worker_enable_prefetch_count_reduction": False,
        "worker_cancel_long_running_tasks_on_connection_loss": False,
        "worker_lost_wait": 0.5,
        "worker_proc_alive_timeout": 120,
        # In KiB. Gives back what a large merge took, which must not count against the next job.
        "worker_max_memory_per_child": min(2**30, config.max_job_bytes // 2) // 2**10,
        "worker_pool_start_method": config.start_method,
        "worker_redirect_stdouts": False,
    }


@cache
def _runner() -> Runner:
    config: WorkerConfig = current_app.conf.stochstab
    return config.prepare_process()


def _keep_our_logs(**_: object) -> None:
    """Do nothing. Celery leaves logging alone when its `setup_logging` signal has a receiver."""


def _prepare_process(**_: object) -> None:
    _runner()


signals.setup_logging.connect(_keep_our_logs)
signals.worker_process_init.connect(_prepare_process)
