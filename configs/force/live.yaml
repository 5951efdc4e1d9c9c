family: emg
description: Raw EMG to force as one causal model. Its encoder finds motor units as the EMG arrives, and they drive the decoder of force/adexp.
seed: 0
updates: 300

model:
  encoder: {threshold: 0.67, height_spikes: 20}
  network:
    populations:
      units: {neuron: {model: source}}
      flexors: &population
        neuron:
          model: adexp
          capacitance_pf: 40
          leak_ns: 2
          rest_mv: -70
          reset_mv: -70
          threshold_mv: -50
          adaptation_ns: 0.2
          adaptation_pa: 2
          refractory_ms: 10
          tau_ex_ms: 60
          tau_in_ms: 60
        bias_pa: 30
      extensors: *population
    projections:
      # Weights from the units, and their learning rate, are for 100 input spikes a second.
      - {source: units, target: flexors, initial_pa: [0, 12], delay_ms: 1}
      - {source: units, target: extensors, initial_pa: [0, 12], delay_ms: 1}
      # Untrained, and so active only at inference.
      - {source: extensors, target: flexors, sign: inhibitory, initial_pa: [-0.25, -0.25], train_weights: false, delay_ms: 1}
  readout: {neurons: 20, tau_ms: 200, peak_rate_hz: 40}
  learning: {window_s: 2.5, rate_jitter: 0.15}
  optimisation: {learning_rate: 0.3, offset_learning_rate: 0.3}

data:
  path: hand_sim
  batch_size: 10
