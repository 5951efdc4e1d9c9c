"""The published SF-DIR on one real 7 s recording, with noise, on one thread.

    python -m benchmarks.inference --brian2-python PYTHON [--quick]

Each peer must first give our spikes without noise. Brian2's time is its own clock's, for its run
alone. Like the engine's, it includes recording the output's spikes.
"""

import argparse
import functools
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import snntorch
import torch

import zoo
from benchmarks.measuring import Timing, heading, on_threads, row, timed
from datamodules import SkinDataModule
from zoo.network import Spikes, noise_keys

STEPS_PER_SAMPLE = 10


class SnnTorchLayer:
    """`snntorch.Leaky` as the membrane, with the synapses and refractory step that it lacks."""

    def __init__(self, offsets_pa: torch.Tensor, noise: bool) -> None:
        self.leaky = snntorch.Leaky(beta=0.95, threshold=20.0, reset_mechanism="zero")
        self.offsets_pa, self.noise = offsets_pa + (0 if noise else 16), noise
        self.v = self.i_ex = self.i_in = self.spikes = torch.zeros_like(offsets_pa)
        self.noise_per_step = torch.ones_like(offsets_pa)

    def __call__(self, current_pa: object, excitation: object, inhibition: object) -> torch.Tensor:
        total_pa = (self.i_ex - self.i_in + self.offsets_pa + current_pa) * (1 - self.spikes)
        self.spikes, self.v = self.leaky(total_pa / 40, self.v)
        if self.noise:
            excitation = excitation + 2 * torch.poisson(self.noise_per_step)
        self.i_ex, self.i_in = 0.875 * self.i_ex + excitation, 0.75 * self.i_in + inhibition
        return self.spikes


def snntorch_loop(network: dict[str, torch.Tensor], noise: bool) -> torch.Tensor:
    """The output's spikes, [step, neuron]."""
    afferents, output = (SnnTorchLayer(network[name], noise) for name in ("afferents", "output"))
    excitatory, inhibitory = network["weights_pa"].relu(), (-network["weights_pa"]).relu()
    on_their_way, recorded = [afferents.spikes] * 2, []
    for current_pa in network["currents_pa"].repeat_interleave(STEPS_PER_SAMPLE, 0):
        on_their_way.append(afferents(current_pa, 0, 0))
        arriving = on_their_way.pop(0)
        recorded.append(output(0, arriving @ excitatory, arriving @ inhibitory))
    return torch.stack(recorded)


def brian2(python: str, network: dict[str, torch.Tensor], repeats: int) -> dict[str, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/network.npz", f"{folder}/result.npz"]
        np.savez(files[0], **{name: values.double().numpy() for name, values in network.items()})
        script = Path(__file__).with_name("brian2_sf_dir.py")
        subprocess.run([python, script, *files, str(repeats)], check=True)
        return dict(np.load(files[1]))


@torch.no_grad()
def main(brian2_python: str, quick: bool) -> None:
    rounds = 1 if quick else 9
    torch.set_num_threads(1)
    model = zoo.load("skin/sf_dir.ortone2026")
    signals = SkinDataModule("ortone2026")[0]["signals"]
    currents_pa = model.encoder(torch.from_numpy(signals))
    network = {
        "currents_pa": currents_pa,
        "weights_pa": model.network.weights_pa["afferents->output"].data,
        "afferents": model.network.offsets_pa["afferents"].data,
        "output": model.network.offsets_pa["output"].data + 15,
    }
    samples = torch.arange(STEPS_PER_SAMPLE * len(signals)) // STEPS_PER_SAMPLE

    def engine(noise: bool = True, trials: int = 1) -> Spikes:
        keys = noise_keys(0, range(trials)) if noise else None
        inputs = {"afferents": currents_pa.expand(trials, -1, -1)}
        activity = model.network(inputs, sample_of_step=samples, noise_keys=keys, record=True)
        return activity.spikes["output"]

    theirs = brian2(brian2_python, network, rounds)
    for peer, spikes in (
        ("Brian2", theirs["exact"]),
        ("snnTorch", snntorch_loop(network, False).nonzero()),
    ):
        if spikes.tolist() != torch.stack(engine(noise=False)[1:], 1).tolist():
            raise SystemExit(f"{peer} gives other spikes than the engine: no times are compared")
    print(f"without noise all three give the same {len(theirs['exact'])} output spikes")

    ours = {"engine": engine, "model.predict": lambda: model.predict(signals, rate_hz=100)}
    timings = timed(ours | {"snnTorch loop": lambda: snntorch_loop(network, True)}, rounds)
    timings["Brian2 standalone"] = Timing.of(theirs["times_s"])
    heading("One recording, one thread", "Median ms (quartiles)", "Times the engine")
    for name, timing in timings.items():
        row(name, timing, timing.median_ms / timings["engine"].median_ms)

    heading("The engine", "One thread, ms", "Two threads, ms", "Gain")
    for trials in (1, 8):
        jobs = {n: on_threads(n, functools.partial(engine, trials=trials)) for n in (1, 2)}
        one, two = timed(jobs, rounds).values()
        row(f"batch {trials}", one, two, one.median_ms / two.median_ms)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--brian2-python", required=True, help="an interpreter that has Brian2")
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    main(**vars(parser.parse_args()))
