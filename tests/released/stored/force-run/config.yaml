family: force
description: The decoder of Baracat et al. 2025. Motor units drive 20 AdExp neurons
  for each finger and direction, whose mean rate is the force.
seed: 0
updates: 300
model:
  network:
    dt_ms: 1.0
    populations:
      units:
        size: null
        neuron: {model: source}
        noise: null
        bias_pa: 0.0
        initial_offset_pa: 0.0
        min_offset_pa: null
        max_offset_pa: null
        train_offsets: true
      flexors:
        size: null
        neuron: {model: adexp, capacitance_pf: 40.0, leak_ns: 2.0, rest_mv: -70.0,
          reset_mv: -70.0, threshold_mv: -50.0, slope_mv: 2.0, peak_mv: -40.0, adaptation_ns: 0.2,
          adaptation_pa: 2.0, tau_adaptation_ms: 144.0, refractory_ms: 10.0, tau_ex_ms: 60.0,
          tau_in_ms: 60.0, surrogate_width_mv: 5.0}
        noise: null
        bias_pa: 30.0
        initial_offset_pa: 0.0
        min_offset_pa: null
        max_offset_pa: null
        train_offsets: true
      extensors:
        size: null
        neuron: {model: adexp, capacitance_pf: 40.0, leak_ns: 2.0, rest_mv: -70.0,
          reset_mv: -70.0, threshold_mv: -50.0, slope_mv: 2.0, peak_mv: -40.0, adaptation_ns: 0.2,
          adaptation_pa: 2.0, tau_adaptation_ms: 144.0, refractory_ms: 10.0, tau_ex_ms: 60.0,
          tau_in_ms: 60.0, surrogate_width_mv: 5.0}
        noise: null
        bias_pa: 30.0
        initial_offset_pa: 0.0
        min_offset_pa: null
        max_offset_pa: null
        train_offsets: true
    projections:
    - source: units
      target: flexors
      sign: free
      delay_ms: 1.0
      initial_pa: [0.0, 12.0]
      initial_fan_in: null
      max_weight_pa: null
      train_weights: true
      backpropagate: true
    - source: units
      target: extensors
      sign: free
      delay_ms: 1.0
      initial_pa: [0.0, 12.0]
      initial_fan_in: null
      max_weight_pa: null
      train_weights: true
      backpropagate: true
    - source: extensors
      target: flexors
      sign: inhibitory
      delay_ms: 1.0
      initial_pa: [-0.25, -0.25]
      initial_fan_in: null
      max_weight_pa: null
      train_weights: false
      backpropagate: true
    weight_bits: null
  optimisation:
    optimiser: adam
    learning_rate: 0.3
    offset_learning_rate: 0.3
    encoder_learning_rate: 0.5
    reference_fan_in: null
    schedule: cosine
    adaptive: {min_factor: 0.1, min_improvement: 0.0, max_improvement: 0.02}
    weight_decay: 0.0
    activity_decay_gain: 0.0
    activity_decay_scale_hz: 1.0
  readout: {neurons: 4, tau_ms: 200.0, peak_rate_hz: 40.0}
  learning: {window_s: 2.5, rate_jitter: 0.15, unit_dropout: 0.0}
  synapses: null
data:
  path: hand_sim
  batch_size: 2
  num_workers: 0
  validation_fraction: 0.1
  test_fraction: 0.2
  split_seed: 0
  fold: null
  folds: 5
  test_from_s: null
  until_s: null
  force_offset: 0.0
  force_mvc: null
  rate_hz: null
  force_path: null
  decompose: false
  decomposition:
    band_hz: [20.0, 500.0]
    extension: null
    starts: 96
    min_silhouette: 0.9
    min_rate_hz: 2.0
    max_rate_hz: 50.0
    max_irregularity: 0.8
    duplicate_share: 0.3
    seed: 0
  simulator: {seed: 0, fingers: 1, trials: 3, duration_s: 6.0, peak_pct_mvc: 30.0,
    flexor_units: 3, extensor_units: 2, missed_fraction: 0.1, false_rate_hz: 0.3,
    variability: 0.08}
trainer: {max_epochs: 4}
