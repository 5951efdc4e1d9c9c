family: classifier
description: A label for each trial of any sensor. Three layers of adaptive neurons learn their weights, time constants and delays, and the spikes of all vote for a class at any time.
updates: 1500
validations: 1
model:
  encoder:
    {kind: adapting, slow_afferents: 0, rapid_afferents: 0, mixed_afferents: 192, lags: [1, 2, 3, 4, 6],
     counts: auto, initial_spread_pa: 6, gain: 6}
  coarse_trial_samples: 64
  # The times below are relative to dt_ms. All are stretched alike to suit the data's rate.
  network:
    dt_ms: 1
    populations:
      afferents:
        neuron: &adaptive
          model: adlif
          ranges: {tau_ms: [1.5, 20], tau_adaptation_ms: [10, 200], a: [0, 15], b: [0, 30]}
          learn: [tau_ms, tau_adaptation_ms, a, b]
          surrogate_width: 0.5
      hidden: {size: 192, neuron: *adaptive}
      output: {size: 128, neuron: *adaptive}
    projections:
      - {source: afferents, target: hidden, delay_ms: 0, max_delay_ms: 14, initial_pa: [-1.4, 1.4]}
      - {source: hidden, target: output, delay_ms: 0, max_delay_ms: 14, initial_pa: [-1.4, 1.4]}
  readout: {kind: mean_rates, populations: [afferents, hidden, output], gain: 45}
  learning:
    max_window_samples: 256
    min_window_samples: 128
    shift: 0.02
    gain_spread: 0.05
    overall_gain_spread: 0.25
    stretch: 0.03
    channel_dropout: 0.01
    event_dropout: auto
    flips: auto
    late_power: 6
    label_smoothing: 0.1
    class_balance: 0.7
  optimisation:
    optimiser: soap
    learning_rate: 0.02
    offset_learning_rate: 0.01
    encoder_learning_rate: 0.05
    constant_learning_rate: 0.02
    weight_decay: 0.005
    encoder_weight_decay: 0.003
data:
  path: gratings_sim
