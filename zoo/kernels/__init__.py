"""The neuron steps fused over time on the CPU, forward and backward (Numba).

`forward` and `backward` walk any graph. They reach a neuron model through a
function pointer, so a new model is one file here and one entry in NEURON_KERNELS.
"""

from zoo.kernels import adexp, cuba, cuneate, izhikevich, lif
from zoo.kernels.neuron import NeuronKernel

NEURON_KERNELS: dict[str, NeuronKernel] = {
    "adexp": adexp.KERNEL,
    "cuba": cuba.KERNEL,
    "cuneate": cuneate.KERNEL,
    "izhikevich": izhikevich.KERNEL,
    "lif": lif.KERNEL,
}
