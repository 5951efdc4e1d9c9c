family: classifier
description: A label for each trial, from a network that is trained within the limits of SynSense's Xylo and in its integer arithmetic. The host folds any number of channels into 16 spike counts.
updates: 2500
validations: 5
model:
  encoder: {kind: rectified, afferents: 16, gain: 2}
  # A step lasts one sample. Weights, biases and thresholds are the chip's whole numbers.
  network:
    dt_ms: 1
    populations:
      afferents:
        neuron: {model: rounding, most_spikes: 15}
        initial_offset_pa: 2
        train_offsets: false
      hidden:
        size: 63
        neuron: {model: xylo, dash_syn: 3, dash_mem: 4, threshold: 2048}
        initial_offset_pa: 200
      output:  # one neuron for each class
        neuron: {model: xylo, dash_syn: 3, dash_mem: 4, threshold: 4096, most_spikes: 1}
        initial_offset_pa: 1200
    projections:
      - {source: afferents, target: hidden, delay_ms: 0, initial_pa: [-30, 30], max_weight_pa: 127}
      - {source: hidden, target: output, delay_ms: 1, initial_pa: [-20, 20], max_weight_pa: 127}
  readout: {kind: votes, gain: 12, most_classes: 32}
  learning:
    min_window_samples: 128
    max_window_samples: 160
    gain_spread: 0.2
    input_noise: 0.02
    channel_dropout: 0
    flips: auto
  optimisation: {learning_rate: 2, offset_learning_rate: 20, encoder_learning_rate: 0.06}
data:
  path: gratings_sim
  batch_size: 32
