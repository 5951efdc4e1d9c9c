family: regressor
description: Real values for each trial or each sample of any sensor. Afferents with learned receptive fields drive a layer of LIF neurons, and the recent rates of both are weighed.
updates: 1500
model:
  encoder: {kind: adapting, slow_afferents: 96, rapid_afferents: 160, gain: 60}
  # The times below are relative to dt_ms. All are stretched alike to suit the data's rate.
  network:
    dt_ms: 1
    populations:
      afferents:
        neuron: {capacitance_pf: 5, leak_ns: 2.5, refractory_ms: 0, tau_ex_ms: 2, tau_in_ms: 2, surrogate_width_mv: 10}
        bias_pa: 30
      output:
        size: 128
        neuron: {capacitance_pf: 10, leak_ns: 2.5, refractory_ms: 0, tau_ex_ms: 2, tau_in_ms: 2, surrogate_width_mv: 10}
        bias_pa: 40
    projections:
      - {source: afferents, target: output, delay_ms: 0, initial_pa: [-12, 12]}
  readout: {kind: traces, populations: [afferents, output], gain: 30}
  learning: {gain_spread: 0, input_noise: 0.02, channel_dropout: 0}
  optimisation: {learning_rate: 0.3, offset_learning_rate: 0.3, encoder_learning_rate: 0.033}
data:
  path: gratings_sim
