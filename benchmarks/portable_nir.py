"""Portable NIR files in the importers of snnTorch, Norse and SpikingJelly, beside ours.

Each gets the network's input for made-up signals, and the spikes of its output are counted.
"""

import argparse
import contextlib
import io
import tempfile
import warnings
from pathlib import Path
from typing import Any

import nir
import numpy as np
import torch

import zoo
from zoo.export.tracing import example, own_rate_hz
from zoo.models import ModelState

MODELS = "skin/sf_dir.forearm_sim", "skin/accurate.eflesh", "texture/classifier.fabricslide"


def network_input(model: Any, steps: int) -> torch.Tensor:
    """Return [1, step, neuron] for made-up signals at their strongest."""
    rate_hz = own_rate_hz(model) or 100
    signals = torch.tensor(example(model, rate_hz, np.random.default_rng(1))[None]).float()
    _, inputs, sample_of_step, _ = model.drive(signals, ModelState(), rate_hz)
    return inputs[model.inputs.population][:, sample_of_step[-steps:]].detach()


def _stepped(module: Any, inputs: torch.Tensor) -> torch.Tensor:
    """A module of nirtorch gives its state back, and takes it with the next step."""
    outputs, state = [], None
    for step in inputs.unbind(1):
        output = module(step) if state is None else module(step, state)
        output, state = output if isinstance(output, tuple) else (output, None)
        outputs.append(output[0] if isinstance(output, tuple) else output)
    return torch.stack(outputs, 1)


def in_snntorch(path: Path, inputs: torch.Tensor) -> torch.Tensor:
    from snntorch.import_nir import import_from_nir

    with contextlib.redirect_stdout(io.StringIO()):
        return _stepped(import_from_nir(nir.read(path)), inputs)


def in_norse(path: Path, inputs: torch.Tensor) -> torch.Tensor:
    from norse.torch import from_nir

    return _stepped(from_nir(nir.read(path), dt=1e-4), inputs)


def in_spikingjelly(path: Path, inputs: torch.Tensor) -> torch.Tensor:
    from spikingjelly.activation_based.nir_exchange import import_from_nir

    return _stepped(import_from_nir(nir.read(path), dt=1e-4), inputs)


PEERS = {"snnTorch": in_snntorch, "Norse": in_norse, "SpikingJelly": in_spikingjelly}


@torch.no_grad()
def measure(name: str, steps: int) -> None:
    model = zoo.load_model(name)
    inputs = network_input(model, steps)
    with tempfile.TemporaryDirectory() as folder:
        zoo.save_nir(model, path := Path(folder) / "model.nir", approximate=True)
        ours = int(zoo.load_nir(path).predict(inputs).sum())
        theirs = {peer: int(run(path, inputs).sum()) for peer, run in PEERS.items()}
    itself = int(model.network({model.inputs.population: inputs}).counts["output"].sum())
    said = ", ".join(f"{peer} {total}" for peer, total in theirs.items())
    print(f"{name}: the model {itself} spikes; the file here {ours}, {said}", flush=True)
    if not ours or any(abs(total - ours) > 0.02 * ours for total in theirs.values()):
        raise SystemExit("the totals differ by more than 2 %")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=MODELS)
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for model_name in arguments.models[-1:] if arguments.quick else arguments.models:
        measure(model_name, 50 if arguments.quick else 1000)
