family: skin
description: The config for your own skin. Afferents with learned receptive fields drive the map, and the position error is trained directly.
updates: 6000
validations: 1

model:
  encoder: {kind: linear, afferents: 256, follows_median: true, knee: 1.25}
  network:
    populations:
      afferents: {noise: {}, bias_pa: 15}
      output: {noise: {}, bias_pa: 15}
    projections:
      - {source: afferents, target: output, initial_pa: [-1, 1]}
  map: {neurons: 400, sigma_spacings: 1.3, margin_spacings: 2}
  decoder: {quantile: 0, threshold_hz: 0.1}
  learning: {rule: count, peak_rate_hz: 60, linear_error: 0.3, far_weight: 0.5, position_weight: 3, press_ms: 500}
  optimisation: {learning_rate: 0.3, encoder_learning_rate: 1, offset_learning_rate: 0.2}

data:
  path: forearm_sim
  batch_size: 10
