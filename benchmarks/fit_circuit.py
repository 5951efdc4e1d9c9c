"""Compare the emulator's measured circuit with recordings of a real DYNAP-SE, or fit it anew.

    python -m benchmarks.fit_circuit            the table of docs/results/hardware.md
    python -m benchmarks.fit_circuit fit        the factors of `Fit`, in zoo/dynapse/circuit.py
    python -m benchmarks.fit_circuit regular    a fit without the Poisson run, and its table

It needs the folder dynapse-silicon in SOMATOZOO_DATA: Francesco Lässig's recordings of 32
excitatory and 8 inhibitory neurons (pennfranc/neuromorphic_intelligence_project).
"""

import csv
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy.optimize import differential_evolution

from _somatozoo.files import data_home
from zoo.dynapse import Emulator, Events
from zoo.dynapse.circuit import CIRCUITS, Fit
from zoo.dynapse.netlist import Netlist
from zoo.dynapse.netlist_file import from_record
from zoo.evaluation.report import table_as_text

EXCITATORY = 32  # the first neurons
FITTED = ("spikes_20hz_10s.csv", "spikes_100hz_10s.csv", "spikes_100hz_a.csv")
FITTING_CHIPS, JUDGING_CHIPS = range(3), range(100, 120)
LOG10_BOUNDS = {
    # Membrane time constants of 5.5 to 72 ms were measured, so the public leaks must reach them.
    "leak_and_gain": (-4.1, -2),
    "refractory": (-3.07, 0),  # no longer than the shortest recorded interval, 50 ms
    "excitatory_weight": (-2, 2),
    "inhibitory_weight": (-4, 2),
}


class Recording(NamedTuple):
    file: str
    netlist: Netlist
    poisson: bool
    input_hz: float
    duration_s: float
    spikes: Events

    def emulated(self, chip_seed: int, duration_s: float) -> Events:
        count, duration_us = round(self.input_hz * duration_s), round(1e6 * duration_s)
        time_us = np.linspace(0, duration_us - 1, count)
        if self.poisson:
            time_us = np.sort(np.random.default_rng(chip_seed).uniform(0, duration_us, count))
        chip = Emulator(chip_seed)
        chip.configure(self.netlist)
        return chip.play([Events(time_us.astype(int), np.zeros(count, int), duration_us)])[0]


def netlist_of(network: dict) -> Netlist:
    """Return the recorded wiring and biases. All of it is on chip 0."""
    places = {each["name"]: each for each in network["inputs"] + network["neurons"]}
    neurons = []
    for index, own in enumerate(network["neurons"]):
        cams = [
            places[link["pre"]] | {"type": link["type"]}
            for link in network["connections"]
            if link["post"] == own["name"]
            for _ in range(link["count"])
        ]
        neurons.append(
            own | {"index": index, "cams": cams, "routes": [{"chip": 0, "core_mask": 3}]}
        )
    used = {each["core"]: each["codes"] for each in network["biases"]}
    biases = [
        {"chip": core // 4, "core": core % 4, "parameter_name": name}
        | {"coarse_value": coarse, "fine_value": fine}
        for core in range(16)
        for name, (coarse, fine) in used.get(core, network["biases_of_other_cores"]).items()
    ]
    inputs = [each | {"index": 0} for each in network["inputs"]]
    parts = {"inputs": inputs, "neurons": neurons, "biases": biases}
    return from_record({"format_version": 2, "circuit": "measured"} | parts)


def read_recordings(folder: Path) -> list[Recording]:
    recordings = []
    for kind in ("regular", "poisson"):
        network = json.loads((folder / kind / "network.json").read_text())
        names = [each["name"] for each in network["neurons"]]
        for each in network["recordings"]:
            rows = list(csv.DictReader((folder / kind / each["file"]).read_text().splitlines()))
            spikes = Events(
                np.array([int(row["time_us"]) for row in rows]),
                np.array([names.index(row["neuron"]) for row in rows]),
                round(1e6 * each["duration_s"]),
            )
            stimulus = kind == "poisson", each["input_hz"], each["duration_s"]
            recordings.append(Recording(each["file"], netlist_of(network), *stimulus, spikes))
    return recordings


def features(spikes: Events) -> np.ndarray:
    """Return the excitatory and the inhibitory rate in Hz, and the median excitatory interval."""
    counts = np.bincount(spikes.unit, minlength=40) * 1e6 / spikes.duration_us
    intervals_us = [np.diff(spikes.time_us[spikes.unit == k]) for k in range(EXCITATORY)]
    median_ms = np.median(np.concatenate([*intervals_us, [spikes.duration_us]])) / 1000
    return np.array([counts[:EXCITATORY].mean(), counts[EXCITATORY:].mean(), median_ms])


def fit(recordings: Sequence[Recording]) -> Fit:
    def candidate(logs: np.ndarray) -> Fit:
        return Fit(**dict(zip(LOG10_BOUNDS, (10**logs).tolist(), strict=True)))

    def loss(logs: np.ndarray) -> float:
        total = 0.0
        with mock.patch.dict(CIRCUITS, measured=candidate(logs).circuit()):
            for recording, recorded in zip(recordings, wanted, strict=True):
                found = [features(recording.emulated(seed, 3)) for seed in FITTING_CHIPS]
                total += (np.log((np.array(found) + 0.1) / (recorded + 0.1)) ** 2).mean(0).sum()
        return total

    wanted, bounds = [features(each.spikes) for each in recordings], list(LOG10_BOUNDS.values())
    best = differential_evolution(loss, bounds, maxiter=40, popsize=15, seed=0, polish=False)
    return candidate(best.x)


def table(recordings: Sequence[Recording], fitted: Sequence[str]) -> str:
    rows = []
    for each in recordings:
        found = np.array([features(each.emulated(n, each.duration_s)) for n in JUDGING_CHIPS])
        row = {"recording": each.file, "role": "fitted" if each.file in fitted else "predicted"}
        for name, chip, own in zip(
            ("E, Hz", "I, Hz", "ms"), features(each.spikes), found.T, strict=True
        ):
            row[f"chip {name}"] = float(chip)
            row[f"emulator {name}"] = f"{own.mean():.3g} ({own.min():.3g} to {own.max():.3g})"
        rows.append(row)
    return table_as_text(rows)


if __name__ == "__main__":
    everything = read_recordings(data_home() / "dynapse-silicon")
    chosen = FITTED[:2] if sys.argv[1:] == ["regular"] else FITTED
    if sys.argv[1:]:
        print(factors := fit([each for each in everything if each.file in chosen]))
        CIRCUITS["measured"] = factors.circuit()
    print(table(everything, chosen))
