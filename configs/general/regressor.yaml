family: regressor
description: Real values for each trial or each sample of any sensor. Two layers of leaky neurons learn their weights and time constants, and the recent rates of both are weighed.
updates: 1500
most_epochs: 1000
validations: 1
model:
  encoder:
    {kind: adapting, slow_afferents: 128, rapid_afferents: 0, mixed_afferents: 128, lags: [1, 4, 16],
     counts: auto, initial_spread_pa: 0.3, gain: 0.3, knee: 3}
  coarse_trial_samples: 64
  most_averaging: 16
  snapshot_samples: 4
  # The times below are relative to dt_ms. All are stretched alike to suit the data's rate.
  steps_per_sample: 12
  network:
    dt_ms: 1
    populations:
      afferents:
        neuron: &leaky
          {model: leaky, ranges: {tau_ms: [30, 400]}, learn: [tau_ms], reset: subtract, surrogate_width: 0.5}
        initial_offset_pa: 0.05  # near 0, so that they start as rectifiers
      output: {size: 32, neuron: *leaky, initial_offset_pa: 0.2}
    projections:
      - {source: afferents, target: output, delay_ms: 0, initial_pa: [-0.03, 0.03]}
  readout: {kind: traces, populations: [afferents, output], tau_samples: [0.1, 1, 4, 16, 64], gain: 40}
  # Windows start anywhere and vary in pace, or a repeated movement would be learned by heart.
  learning:
    {least_windows: 8, min_window_samples: 96, max_window_samples: 192, from_start: 0.15, stretch: 0.04,
     gain_spread: 0.005,
     input_noise: 0.01, channel_dropout: 0, flips: auto}
  optimisation:
    {optimiser: soap, learning_rate: 0.0015, offset_learning_rate: 0.0025, encoder_learning_rate: 0.07,
     constant_learning_rate: 0.02, weight_decay: 0.0005, encoder_weight_decay: 0.0005}
data:
  path: gratings_sim
  batch_size: 16
