family: texture
description: Slowly and rapidly adapting afferents with learned receptive fields drive
  a layer of LIF neurons, and the spikes of both vote for a class at any time.
seed: 0
updates: 1500
model:
  network:
    dt_ms: 1.0
    populations:
      afferents:
        size: null
        neuron: {model: lif, capacitance_pf: 5.0, leak_ns: 2.5, rest_mv: -70.0, reset_mv: -70.0,
          threshold_mv: -50.0, refractory_ms: 0.0, tau_ex_ms: 2.0, tau_in_ms: 2.0,
          surrogate_width_mv: 10.0}
        noise: null
        bias_pa: 30.0
        initial_offset_pa: 0.0
        min_offset_pa: null
        max_offset_pa: null
        train_offsets: true
      output:
        size: 8
        neuron: {model: lif, capacitance_pf: 10.0, leak_ns: 2.5, rest_mv: -70.0, reset_mv: -70.0,
          threshold_mv: -50.0, refractory_ms: 0.0, tau_ex_ms: 2.0, tau_in_ms: 2.0,
          surrogate_width_mv: 10.0}
        noise: null
        bias_pa: 40.0
        initial_offset_pa: 0.0
        min_offset_pa: null
        max_offset_pa: null
        train_offsets: true
    projections:
    - source: afferents
      target: output
      sign: free
      delay_ms: 0.0
      initial_pa: [-12.0, 12.0]
      initial_fan_in: null
      max_weight_pa: null
      train_weights: true
      backpropagate: true
    weight_bits: null
  optimisation:
    optimiser: adam
    learning_rate: 0.3
    offset_learning_rate: 0.3
    encoder_learning_rate: 2.0
    reference_fan_in: null
    schedule: cosine
    adaptive: {min_factor: 0.1, min_improvement: 0.0, max_improvement: 0.02}
    weight_decay: 0.0
    activity_decay_gain: 0.0
    activity_decay_scale_hz: 1.0
  encoder:
    slow_afferents: 4
    rapid_afferents: 8
    lags: [1, 2, 4, 8, 16]
    initial_spread_pa: 60.0
    knee: 1.0
  learning: {min_window_samples: 128, max_window_samples: 512, gain_spread: 0.1, input_noise: 0.1,
    channel_dropout: 0.05, label_smoothing: 0.05}
  steps_per_sample: 1
  readout:
    populations: [afferents, output]
    knee: 0.05
    gain: 0.5
data:
  path: gratings_sim
  batch_size: 16
  num_workers: 0
  validation_fraction: 0.1
  test_fraction: 0.2
  split_seed: 0
  fold: null
  folds: 5
  rate_hz: null
  remove_offset: null
  surfaces: fabric
  test_speeds_mm_s: [50.0]
  validation_speeds_mm_s: [120.0]
  simulator:
    protocol: slides
    periods_mm: [0.5, 1.0, 1.5, 2.0, 3.0]
    repeats: 4
    surfaces_mm:
    - [1.5, 1.5]
    - [2.0, 1.0]
    - [3.0, 1.0]
    - [3.0, 0.5]
    sessions: 5
    speed_mm_s: 10.0
    load_mn: 400.0
    slide_s: 0.25
    rate_hz: 380.0
    noise_v: 5.0e-05
    speed_spread: 0.01
    load_spread: 0.05
    ridge_spread: 0.05
    seed: 0
trainer: {check_val_every_n_epoch: 1, max_epochs: 4}
