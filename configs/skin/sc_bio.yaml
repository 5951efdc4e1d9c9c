family: skin
description: SC-BIO of Ortone et al. 2026. Excitatory afferents reach the map directly and through inhibitory interneurons.
updates: 4000

model:
  network:
    populations:
      afferents: {noise: {}, initial_offset_pa: 5, max_offset_pa: 5}
      interneurons: {size: 32, noise: {}, bias_pa: 15, initial_offset_pa: 3, max_offset_pa: 10}
      output: {noise: {}, bias_pa: 15, max_offset_pa: 0}
    projections:
      - {source: afferents, target: output, sign: excitatory, initial_pa: [0, 6], initial_fan_in: 42}
      - {source: afferents, target: interneurons, sign: excitatory, initial_pa: [0, 12], initial_fan_in: 42}
      - {source: interneurons, target: output, sign: inhibitory, initial_pa: [-6, 0]}
  map: {neurons: 1024, sigma_spacings: 1.6}
  learning: {rule: count, peak_rate_hz: 30, linear_error: 0.3, far_weight: 0.3, rest_weight: 3}
  optimisation: {learning_rate: 2, reference_fan_in: 42}

data:
  path: forearm_sim
