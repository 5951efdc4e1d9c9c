"""Drive jax_peer.py, which runs in another environment."""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch

from benchmarks.workloads import Contender, Workload, layers

# Whether the matrix products are inside the loop over time, and how far that is unrolled.
FORMS = {
    f"products {'inside' if inside else 'outside'}{', unrolled' * (unroll > 1)}": (inside, unroll)
    for inside in (True, False)
    for unroll in (1, 4)
}


class Jax:
    def __init__(self, python: str | None) -> None:
        self.version, pipe = "is left out", subprocess.PIPE
        if python:
            command = [python, str(Path(__file__).with_name("jax_peer.py"))]
            self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True)
            self.version = self._answer().strip()
        self.cpu_s = 0.0  # that it has spent on our requests
        self.memory_mb: dict[str, float] = {}  # XLA's own account of each form's buffers

    def _answer(self) -> str:
        assert self._process.stdout
        if not (line := self._process.stdout.readline()):
            raise SystemExit("JAX has stopped")
        return line

    def _ask(self, *request: object) -> None:
        print(json.dumps(request), file=self._process.stdin, flush=True)
        self.cpu_s += float(self._answer())

    def contender(self, work: Workload, form: str) -> Contender:
        model = layers(work)
        names = [name for name, _ in model.named_parameters()]
        # Outside the clock, the input becomes what suits JAX: float, and time first.
        spikes = work.spikes.transpose(0, 1).to(work.weights.dtype).contiguous()
        arrays = model.state_dict() | {"spikes": spikes, "loss_weights": work.loss_weights}
        with tempfile.TemporaryDirectory() as folder:
            np.savez(path := f"{folder}/arrays.npz", **{k: v.numpy() for k, v in arrays.items()})
            self._ask("build", form, path, names, *FORMS[form])
            found = {name: torch.from_numpy(each) for name, each in np.load(path).items()}
        self.memory_mb[form] = float(found["bytes"]) / 1e6

        def train() -> tuple[torch.Tensor, ...]:
            self._ask("train", form)
            return tuple(found[name] for name in names)

        return Contender(train, lambda: found["spikes"].transpose(0, 1))
