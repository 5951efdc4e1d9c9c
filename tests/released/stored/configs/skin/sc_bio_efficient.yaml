family: skin
description: >-
  SC-BIO in the energy-efficient regime, with lower caps on the offsets, weight decay that
  grows with activity, and six interneurons.
updates: 3000

model:
  encoder: {kind: log}
  network:
    populations:
      afferents: {noise: {}, max_offset_pa: 0}
      interneurons: {size: 6, noise: {}, bias_pa: 15, max_offset_pa: 1}
      output: {noise: {}, bias_pa: 15, max_offset_pa: 0}
    projections:
      - {source: afferents, target: output, sign: excitatory, initial_pa: [0, 6],
         initial_fan_in: 42, max_weight_pa: 100}
      - {source: afferents, target: interneurons, sign: excitatory, initial_pa: [5, 20],
         initial_fan_in: 42}
      - {source: interneurons, target: output, sign: inhibitory, initial_pa: [-30, 0]}
  map: {neurons: 1020, sigma_spacings: 1.6}
  learning:
    rule: count  # or bptt
    peak_rate_hz: 30
    linear_error: 0.3
    far_weight: 0.3
    rest_weight: 30
  optimisation:
    learning_rate: 1.5
    offset_learning_rate: 0.2
    reference_fan_in: 42
    weight_decay: 0.0001
    activity_decay_gain: 4

data:
  path: forearm_sim
