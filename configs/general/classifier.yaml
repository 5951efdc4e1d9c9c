family: classifier
description: A label for each trial of any sensor. Afferents with learned receptive fields drive a layer of LIF neurons, and the spikes of both vote for a class at any time.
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
  readout: {kind: mean_rates, populations: [afferents, output], gain: 30}
  optimisation: {learning_rate: 0.3, offset_learning_rate: 0.3, encoder_learning_rate: 0.033}
data:
  path: gratings_sim
