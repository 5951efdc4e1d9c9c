family: skin
description: >-
  SF-DIR whose afferents also answer the signals' rate of change, as slowly adapting ones do, so that the map fires sooner.
updates: 4000

model:
  encoder: {kind: log, lead_samples: 8}
  network:
    populations:
      afferents: {noise: {}, initial_offset_pa: 5, max_offset_pa: 5}
      output: {noise: {}, bias_pa: 15, max_offset_pa: 0}
    projections:
      - {source: afferents, target: output, sign: free, initial_pa: [-5, 5],
         max_weight_pa: 100}
  map: {neurons: 1024, sigma_spacings: 1.6}
  decoder: {peak_threshold_hz: 4}  # halves the ghost contacts that the paper's 3 Hz lets through
  learning:
    rule: count  # or bptt
    peak_rate_hz: 30
    linear_error: 0.3
    far_weight: 0.3
    rest_weight: 30
    position_weight: 1
    superposed_fraction: 0.025  # for multi-touch; the paper trains on single presses alone
  optimisation:
    learning_rate: 1.5
    offset_learning_rate: 0.2
    reference_fan_in: 42
    weight_decay: 0.001

data:
  path: forearm_sim
