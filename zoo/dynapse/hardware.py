"""The sizes and addresses of a DYNAP-SE board (version 1).

A neuron's address is 1024·chip + 256·core + neuron. Its events carry only the
tag, 256·core + neuron. Cores are numbered 0 to 15 across the board unless a chip is named.
"""

CHIPS = 4
CORES_PER_CHIP = 4
CORES = CHIPS * CORES_PER_CHIP
NEURONS_PER_CORE = 256
TAGS = CORES_PER_CHIP * NEURONS_PER_CORE  # also the neurons of a chip, and the spike generators
NEURONS = CHIPS * TAGS
CAM_ENTRIES = 64
MOST_ROUTES = 3  # of four SRAM entries, one reports to the host
RESERVED_TAG = 0  # every unused CAM entry listens to it
# Too many spikes shut a core down until a reset. No source gives the limit: this is a guess,
# 100 Hz from every neuron.
MOST_CORE_SPIKES_PER_S = 25_600

# In the order of the chip's two-bit codes.
SYNAPSE_TYPES = ("GABA_B", "GABA_A", "NMDA", "AMPA")
GABA_B, GABA_A, NMDA, AMPA = range(4)
UNUSED = -1


def describe_core(core: int) -> str:
    return f"chip {core // CORES_PER_CHIP} core {core % CORES_PER_CHIP}"


def describe_tag(tag: int) -> str:
    return f"core {tag // NEURONS_PER_CORE} neuron {tag % NEURONS_PER_CORE}"


def split_address(address: int) -> tuple[int, int, int]:
    """(chip, core, neuron)"""
    return address // TAGS, address % TAGS // NEURONS_PER_CORE, address % NEURONS_PER_CORE
