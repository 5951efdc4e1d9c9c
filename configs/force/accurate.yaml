family: force
description: The config for your own motor units. Slow excitation and faster inhibition let each unit act at several time scales, on neurons whose mean rate is the force.
updates: 600
most_epochs: 600
validations: 1

model:
  network:
    populations:
      units: {neuron: {model: source}}
      flexors: &population
        neuron: {model: lif, refractory_ms: 0, tau_ex_ms: 260, tau_in_ms: 110, surrogate_width_mv: 5}
        bias_pa: 30
      extensors: *population
    projections:
      # Weights from the units, and their learning rate, are for 100 input spikes a second.
      - {source: units, target: flexors, initial_pa: [-6, 10], delay_ms: 1}
      - {source: units, target: extensors, initial_pa: [-6, 10], delay_ms: 1}
  readout: {neurons: 32, tau_ms: 80, peak_rate_hz: 100}
  learning: {window_s: 3.5, warm_up_s: 1.2, rate_jitter: 0}
  optimisation: {optimiser: soap, learning_rate: 1.5, offset_learning_rate: 0.8}

data:
  path: hand_sim
  batch_size: 10
