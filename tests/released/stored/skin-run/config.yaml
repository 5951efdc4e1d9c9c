family: skin
description: SC-BIO in the energy-efficient regime, with lower caps on the offsets,
  weight decay that grows with activity, and six interneurons.
seed: 0
updates: 3000
model:
  network:
    dt_ms: 1.0
    populations:
      afferents:
        size: null
        neuron: {model: lif, capacitance_pf: 40.0, leak_ns: 2.0, rest_mv: -70.0, reset_mv: -70.0,
          threshold_mv: -50.0, refractory_ms: 2.0, tau_ex_ms: 8.0, tau_in_ms: 4.0,
          surrogate_width_mv: 1.0}
        noise: {rate_hz: 1000.0, weight_pa: 2.0}
        bias_pa: 0.0
        initial_offset_pa: 0.0
        min_offset_pa: null
        max_offset_pa: 0.0
        train_offsets: true
      interneurons:
        size: 6
        neuron: {model: lif, capacitance_pf: 40.0, leak_ns: 2.0, rest_mv: -70.0, reset_mv: -70.0,
          threshold_mv: -50.0, refractory_ms: 2.0, tau_ex_ms: 8.0, tau_in_ms: 4.0,
          surrogate_width_mv: 1.0}
        noise: {rate_hz: 1000.0, weight_pa: 2.0}
        bias_pa: 15.0
        initial_offset_pa: 0.0
        min_offset_pa: null
        max_offset_pa: 1.0
        train_offsets: true
      output:
        size: null
        neuron: {model: lif, capacitance_pf: 40.0, leak_ns: 2.0, rest_mv: -70.0, reset_mv: -70.0,
          threshold_mv: -50.0, refractory_ms: 2.0, tau_ex_ms: 8.0, tau_in_ms: 4.0,
          surrogate_width_mv: 1.0}
        noise: {rate_hz: 1000.0, weight_pa: 2.0}
        bias_pa: 15.0
        initial_offset_pa: 0.0
        min_offset_pa: null
        max_offset_pa: 0.0
        train_offsets: true
    projections:
    - source: afferents
      target: output
      sign: excitatory
      delay_ms: 2.0
      initial_pa: [0.0, 6.0]
      initial_fan_in: 42
      max_weight_pa: 100.0
      train_weights: true
      backpropagate: true
    - source: afferents
      target: interneurons
      sign: excitatory
      delay_ms: 2.0
      initial_pa: [5.0, 20.0]
      initial_fan_in: 42
      max_weight_pa: null
      train_weights: true
      backpropagate: true
    - source: interneurons
      target: output
      sign: inhibitory
      delay_ms: 2.0
      initial_pa: [-30.0, 0.0]
      initial_fan_in: null
      max_weight_pa: null
      train_weights: true
      backpropagate: true
    weight_bits: null
  optimisation:
    optimiser: adam
    learning_rate: 1.5
    offset_learning_rate: 0.2
    encoder_learning_rate: 0.5
    reference_fan_in: 42.0
    schedule: cosine
    adaptive: {min_factor: 0.1, min_improvement: 0.0, max_improvement: 0.02}
    weight_decay: 0.0001
    activity_decay_gain: 4.0
    activity_decay_scale_hz: 1.0
  encoder: {kind: log, rest_pa: 15.0, range_pa: 35.0, log_factor: 11.0, quantile: 0.99,
    parts: both, per_channel: false}
  map: {neurons: 36, margin_spacings: 1.0, sigma_spacings: 1.6}
  decoder: {tau_ms: 100.0, threshold_hz: 0.02, quantile: 0.9, smoothing_per_ms: 0.9975,
    confirm_ms: 100.0, confirm_excess_ms: 1000.0, bridge_ms: 250.0, peak_tau_ms: 300.0,
    peak_threshold_hz: 3.0, peak_excess_ms: 100.0, suppression_sigmas: 2.4}
  learning: {rule: count, press_ms: 700.0, window_ms: 500.0, stride_ms: 100.0, peak_rate_hz: 30.0,
    linear_error: 0.3, far_weight: 0.3, rest_weight: 30.0, position_weight: 0.0, superposed_fraction: 0.0,
    superposed_contacts: 4, leak: 0.1}
  snapshot_ms: 2000.0
data:
  path: forearm_sim
  batch_size: 10
  num_workers: 0
  validation_fraction: 0.1
  test_fraction: 0.2
  split_seed: 0
  fold: null
  folds: 5
  rate_hz: null
  onset_threshold: null
  remove_offset: false
  simulator:
    presses: 20
    seed: 0
    contacts: 1
    min_separation_mm: 30.0
    fibre: {depth_mm: 3.91, reach_mm: 8.61, slip_mm: 29.5, bump_sigma_mm: 10.2, strain_nm_per_n: 14.7,
      bump_nm_per_n: 0.0555}
    duration_s: 3.0
    onset_s: [0.4, 0.6]
    ramp_s: [0.02, 0.3]
    hold_s: [1.5, 1.8]
    force_n: [1.0, 2.2]
    tremor: 0.03
    gain_spread: 0.1
    creep: 0.03
    noise_nm: 0.0002
    drift_nm: 0.0005
trainer: {max_epochs: 4}
