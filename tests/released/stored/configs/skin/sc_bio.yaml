family: skin
description: >-
  SC-BIO of Ortone et al. 2026. Excitatory afferents reach the map directly and through
  inhibitory interneurons.
updates: 3000

model:
  encoder: {kind: log}
  network:
    populations:
      # The published SF-DIR's range of offsets, in which afferents fire spontaneously.
      afferents: {noise: {}, initial_offset_pa: 5, min_offset_pa: 4.5, max_offset_pa: 5}
      interneurons: {size: 32, noise: {}, bias_pa: 15, initial_offset_pa: 3, max_offset_pa: 7}
      output: {noise: {}, bias_pa: 15, max_offset_pa: 0}
    projections:
      - {source: afferents, target: output, sign: excitatory, initial_pa: [0, 6],
         initial_fan_in: 42, max_weight_pa: 100}
      - {source: afferents, target: interneurons, sign: excitatory, initial_pa: [0, 20],
         initial_fan_in: 42}
      - {source: interneurons, target: output, sign: inhibitory, initial_pa: [-6, 0]}
  map: {neurons: 1024, sigma_spacings: 1.6}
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
    weight_decay: 0.0003

data:
  path: forearm_sim
