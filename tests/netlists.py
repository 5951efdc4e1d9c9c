"""Small netlists, written as a user would write netlist.json."""

import numpy as np

from zoo.dynapse import Emulation, Events
from zoo.dynapse.biases import Biases
from zoo.dynapse.circuit import CIRCUITS, CoreSettings, set_core
from zoo.dynapse.netlist_file import from_record

IDEAL = Emulation().with_mismatch_scale(0)


def neuron(index, place, cams=(), routes=()):
    """`place` is (chip, core, neuron), a CAM entry (core, neuron, type), a route (chip, mask)."""
    return {
        "population": "cells",
        "index": index,
        **dict(zip(("chip", "core", "neuron"), place, strict=True)),
        "cams": [dict(zip(("core", "neuron", "type"), cam, strict=True)) for cam in cams],
        "routes": [{"chip": chip, "core_mask": mask} for chip, mask in routes],
    }


def record(
    neurons, inputs=((0, 1),), efficacy=0.1, threshold_hz=15.0, circuit="nominal", **currents_pa
):
    """Every core gets the same biases, with `currents_pa` set last."""
    biases = Biases()
    for core in range(16):
        set_core(
            biases,
            core,
            CoreSettings(threshold_hz, np.full(4, efficacy), 8.0, 4.0, 2.0),
            CIRCUITS[circuit],
        )
        for name, current_pa in currents_pa.items():
            CIRCUITS[circuit].set_current(biases, core, name, current_pa)
    version = {"format_version": 2, "circuit": circuit} if circuit != "nominal" else {}
    return {
        "format_version": 1,
        **version,
        "inputs": [{"index": k, "core": c, "neuron": n} for k, (c, n) in enumerate(inputs)],
        "neurons": neurons,
        "biases": biases.records(),
    }


def netlist(neurons, *args, **kwargs):
    """Not validated."""
    return from_record(record(neurons, *args, **kwargs))


def trains(*rates_hz, duration_s=1.0):
    """A regular train for each generator."""
    times = [(np.arange(int(rate * duration_s)) + 0.5) / (rate or 1) for rate in rates_hz]
    time_us = (1e6 * np.concatenate(times)).astype(np.int64)
    unit = np.repeat(np.arange(len(times)), [len(each) for each in times])
    order = np.argsort(time_us, kind="stable")
    return Events(time_us[order], unit[order], round(1e6 * duration_s))


def spike_counts(chip, netlist, stimulus):
    chip.configure(netlist)
    return np.bincount(chip.play([stimulus])[0].unit, minlength=len(netlist.neurons))
