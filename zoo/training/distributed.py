"""Starting, checking and ending a run of several processes.

This is Lightning's DDP, for the count rule and for backpropagation. `data.batch_size` is each
process's, and the gradients are those of one process at the same total batch. A run may be resumed
with another number of processes, at the same total. Each process reads only its own trials from an
HDF5 store. Validation scores are gathered before a median is taken, and the first process alone
writes files.

Each machine needs the same command and data, and to resume, the same `last.ckpt`. A difference is
refused. On one machine, processes talk over loopback alone. In a SLURM job, the tasks of `srun` are
used only if `devices` × `num_nodes` is their number. The cuneate network trains in one process,
which uses all threads.
"""

import logging
import os
import re
import socket
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
import torch.distributed as distributed
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy

from _somatozoo.errors import InputError
from zoo.learning.processes import Processes

_MEETING_FILE = "SOMATOZOO_MEETING_FILE"
# Set by Lightning, torchrun or SLURM in every process of a run but the first.
_RANKS = ("LOCAL_RANK", "NODE_RANK", "RANK", "SLURM_PROCID")
_LOST_PEER = ("closed by peer", "reset by peer", "Broken pipe")

log = logging.getLogger(__name__)


class DDP(DDPStrategy):
    """On one machine the processes find each other through a file, and talk over loopback.

    PyTorch's usual meeting place is a port that is open to the whole network.
    """

    def setup_distributed(self) -> None:
        if (meeting := os.environ.get(_MEETING_FILE)) and not distributed.is_initialized():
            self.set_world_ranks()
            distributed.init_process_group(
                self._get_process_group_backend(),
                store=distributed.FileStore(meeting, self.world_size),
                rank=self.global_rank,
                world_size=self.world_size,
            )
        super().setup_distributed()


class SlurmTasks(SLURMEnvironment):
    """Takes `srun --ntasks N` too, where Lightning insists on --ntasks-per-node."""

    @staticmethod
    def _validate_srun_variables() -> None:
        pass


class SameRun(Callback):
    """Refuses to train if the machines were given different things."""

    def __init__(self, facts: Mapping[str, Any]) -> None:
        self.facts = facts

    def setup(self, trainer: Trainer, model: LightningModule, stage: str) -> None:
        first, *others = Processes(trainer.global_rank, trainer.world_size).gather(self.facts)
        for name, value in first.items():
            if any(other[name] != value for other in others):
                raise InputError(
                    f"the machines do not have the same {name}. Each needs the same command and "
                    "data and, to resume, the same last.ckpt in its --out"
                )
        log.info("%d processes; threads in each: %d", trainer.world_size, torch.get_num_threads())


def with_our_strategy(trainer: Trainer, arguments: Mapping[str, Any]) -> Trainer:
    """`trainer` was made from `arguments`. Plain DDP is replaced by ours."""
    strategy = trainer.strategy
    if isinstance(strategy, SingleDeviceStrategy):
        return trainer
    # With the other ways to start them, the processes' results would be lost with them.
    if not isinstance(strategy, DDPStrategy) or strategy._start_method != "popen":
        raise InputError("several processes need the strategy ddp, and a script, not a notebook")
    is_plain = arguments["strategy"] in ("auto", "ddp")
    return Trainer(**{**arguments, "strategy": DDP()}) if is_plain else trainer


def cluster_plugins(arguments: Mapping[str, Any], plugins: list[Any]) -> list[Any]:
    """Return the plugin, if one is needed, that uses a job's tasks only when they are asked for."""
    given = [*plugins, getattr(arguments["strategy"], "cluster_environment", None)]
    if any(isinstance(each, ClusterEnvironment) for each in given):
        return []
    asked = _processes_asked_for(arguments)
    if not SLURMEnvironment.detect() or TorchElasticEnvironment.detect():
        is_alone = asked == 1 and not TorchElasticEnvironment.detect()
        return [LightningEnvironment()] * is_alone
    # A batch script is one process, whatever --ntasks says, until srun starts a step.
    in_script = os.environ.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in os.environ
    are_started = os.environ["SLURM_NTASKS"] == str(asked) and (asked == 1 or not in_script)
    return [SlurmTasks() if are_started else LightningEnvironment()]


def _processes_asked_for(options: Mapping[str, Any]) -> int:
    devices, nodes = options.get("devices", 1), options.get("num_nodes", 1)
    if devices in ("auto", -1, "-1"):
        on_cpu = options.get("accelerator", "cpu") == "cpu"
        devices = 1 if on_cpu else max(torch.cuda.device_count(), 1)
    if not str(devices).isdecimal():  # a list of them, or one written as "0,1"
        devices = len(re.findall(r"\d+", str(devices)))
    return int(devices) * (nodes if isinstance(nodes, int) else 1)


def may_be_a_follower(options: Mapping[str, Any]) -> bool:
    """A guess from a config's `trainer` section. The trainer has the last word."""
    has_rank = any(os.environ.get(rank, "0") != "0" for rank in _RANKS)
    return has_rank and _processes_asked_for(options) > 1


@contextmanager
def together(trainer: Trainer) -> Iterator[None]:
    """Around `trainer.fit`. Afterwards this process is alone again, with all its threads."""
    if not isinstance(trainer.strategy, DDPStrategy) or distributed.is_initialized():
        yield
        return
    with ExitStack() as stack:
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        stack.callback(_keep_only, set(os.environ))  # Lightning leaves ranks and ports there
        if trainer.num_nodes == 1:
            _stay_on_this_machine(trainer.strategy, stack)
        stack.callback(_leave_the_group)
        try:
            yield
        except RuntimeError as error:
            if not any(sign in str(error) for sign in _LOST_PEER):
                raise
            raise InputError(
                "another process of this run stopped; continue with --resume"
            ) from None


def _stay_on_this_machine(strategy: DDPStrategy, stack: ExitStack) -> None:
    if sys.platform != "win32":
        for _, name in socket.if_nameindex():
            if name in ("lo", "lo0"):
                os.environ.setdefault("GLOO_SOCKET_IFNAME", name)
                os.environ.setdefault("NCCL_SOCKET_IFNAME", name)
    cluster = strategy.cluster_environment
    if cluster is not None and not cluster.creates_processes_externally:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="somatozoo-"))
        os.environ[_MEETING_FILE] = str(Path(folder) / "meeting")


def _keep_only(variables: set[str]) -> None:
    for name in set(os.environ) - variables:
        del os.environ[name]


def _leave_the_group() -> None:
    if distributed.is_initialized():
        distributed.destroy_process_group()
