"""The published SF-DIR in Brian2's C++ standalone mode. inference.py runs this.

    python brian2_sf_dir.py NETWORK.npz RESULT.npz REPEATS

It imports nothing of SomatoZoo, because Brian2 has an environment of its own.
"""

import sys
import tempfile

import brian2 as b2
import numpy as np

EQUATIONS = """
dv/dt = (-2*nS*(v + 70*mV) + i_ex - i_in + i_0 {input}) / (40*pF) : volt (unless refractory)
di_ex/dt = -i_ex / (8*ms) : amp
di_in/dt = -i_in / (4*ms) : amp
i_0 : amp (constant)
"""


def simulate(network: dict, noise: bool, repeats: int) -> tuple[np.ndarray, list[float]]:
    """The output's [spike, (step, neuron)], and each repeat's time without compiling or loading."""
    with tempfile.TemporaryDirectory() as folder:
        b2.device.reinit()
        b2.set_device("cpp_standalone", build_on_run=False)
        b2.defaultclock.dt = 1 * b2.ms
        options = {"threshold": "v > -50*mV", "reset": "v = -70*mV", "refractory": 2 * b2.ms}
        signal = b2.TimedArray(np.repeat(network["currents_pa"], 10, 0) * b2.pA, dt=1 * b2.ms)
        groups, parts = [], []
        for name, drive in (("afferents", "+ signal(t, i)"), ("output", "")):
            equations = EQUATIONS.format(input=drive)
            group = b2.NeuronGroup(len(network[name]), equations, method="euler", **options)
            group.v, group.i_0 = -70 * b2.mV, (network[name] + (0 if noise else 16)) * b2.pA
            groups.append(group)
            if noise:  # Brian2's own way to give each neuron a Poisson background of 1 kHz
                parts.append(b2.PoissonInput(group, "i_ex", 100, 10 * b2.Hz, 2 * b2.pA))
        weights = network["weights_pa"]
        for chosen, target in ((weights > 0, "i_ex"), (weights < 0, "i_in")):
            synapses = b2.Synapses(*groups, "w : amp", on_pre=f"{target} += w", delay=2 * b2.ms)
            synapses.connect(i=chosen.nonzero()[0], j=chosen.nonzero()[1])
            synapses.w = np.abs(weights[chosen]) * b2.pA
            parts.append(synapses)
        monitor = b2.SpikeMonitor(groups[1])
        duration = len(signal.values) * b2.ms
        b2.Network(*groups, *parts, monitor).run(duration, namespace={"signal": signal})
        b2.device.build(directory=folder, run=False)
        times_s = []
        for _ in range(repeats):
            b2.device.run(with_output=False)
            times_s.append(b2.device._last_run_time)
        return np.stack([np.round(monitor.t / b2.ms), monitor.i[:]], 1).astype(int), times_s


if __name__ == "__main__":
    arrays = dict(np.load(sys.argv[1]))
    exact, _ = simulate(arrays, noise=False, repeats=1)
    noisy, seconds = simulate(arrays, noise=True, repeats=int(sys.argv[3]))
    np.savez(sys.argv[2], exact=exact, noisy_total=len(noisy), times_s=seconds)
