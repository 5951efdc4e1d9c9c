family: cuneate
description: >-
  The cuneate network with sharper receptive fields, which tells two touches from one.
  It learns without labels. Its membrane constants are stand-ins.

model:
  network:
    populations:
      # The authors give each millisecond one Euler step of 0.1.
      afferents: {neuron: {model: izhikevich, speed: 0.1}}
      # More excitable than the neuron's defaults, and less calcium for each spike. These gave
      # the lowest error after learning, on validation presses.
      output: {neuron: {model: cuneate, threshold_mv: -57, leak_ns: 4, boost_nm: 10}}
    projections:
      - {source: afferents, target: output, delay_ms: 0}
  fields: {grid: [28, 37], falloff: 6}
  plasticity: {grows_synapses: false, equilibrium_weight: 5}  # about what these seeds sum to

data:
  path: forearm_sim
  validation_fraction: 0.1456  # leaves the simulator with the paper's 1385 training presses

trainer:
  max_epochs: 1  # each press is presented once
