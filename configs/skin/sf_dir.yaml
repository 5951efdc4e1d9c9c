family: skin
description: SF-DIR of Ortone et al. 2026. Afferents project straight onto the map, with weights of either sign.
seed: 0
updates: 6000

model:
  encoder: {kind: log}
  network:
    populations:
      afferents: {noise: {}, initial_offset_pa: 5, max_offset_pa: 5}
      output: {noise: {}, bias_pa: 15, max_offset_pa: 0}
    projections:
      - {source: afferents, target: output, initial_pa: [-5, 5]}
  map: {neurons: 1024, sigma_spacings: 1.6}
  learning: {rule: count, peak_rate_hz: 30, linear_error: 0.3, far_weight: 0.3, rest_weight: 3}
  optimisation: {learning_rate: 3, reference_fan_in: 42}

data:
  path: forearm_sim
  batch_size: 10
