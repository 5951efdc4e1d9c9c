family: cuneate
description: The cuneate network of da Costa et al. 2025, which learns a map of the
  skin without labels. Its membrane constants are stand-ins, so it is no reproduction
  of the paper.
seed: 0
updates: 5000
model:
  network:
    dt_ms: 1.0
    populations:
      afferents:
        size: null
        neuron: {model: izhikevich, a: 0.02, b: 0.2, c_mv: -65.0, d_pa: 8.0, peak_mv: 30.0,
          quadratic: 0.04, linear: 5.0, constant: 140.0, initial_mv: -65.0, speed: 0.1,
          surrogate_width_mv: 10.0}
        noise: null
        bias_pa: 0.0
        initial_offset_pa: 0.0
        min_offset_pa: null
        max_offset_pa: null
        train_offsets: true
      output:
        size: null
        neuron: {model: cuneate, capacitance_pf: 43.0, leak_ns: 4.0, leak_mv: -62.3,
          threshold_mv: -57.0, sharpness_mv: 1.3, calcium_ns: 21.0, calcium_mv: 121.0,
          potassium_ns: 20.0, potassium_mv: -104.5, m_half_mv: -60.8, m_slope_mv: 6.3,
          m_tau_ms: 0.27, h_half_mv: -68.0, h_slope_mv: 1.3, h_tau_ms: 21.0, p_half_nm: 220.0,
          p_slope_nm: 48.0, p_tau_ms: 1.3, q_half_mv: -64.0, q_slope_mv: 0.8, q_tau_ms: 1.1,
          calcium_rest_nm: 101.0, calcium_tau_ms: 6.3, influx_nm_per_fc: 0.13, boost_mv: 0.0,
          boost_nm: 10.0, peak_mv: -40.0, synapse_tau_ms: 4.0, initial_mv: -62.0,
          initial_calcium_nm: 9.0, substep_ms: 0.1}
        noise: null
        bias_pa: 0.0
        initial_offset_pa: 0.0
        min_offset_pa: null
        max_offset_pa: null
        train_offsets: true
    projections:
    - source: afferents
      target: output
      sign: free
      delay_ms: 0.0
      initial_pa: [0.0, 0.0]
      initial_fan_in: null
      max_weight_pa: null
      train_weights: true
      backpropagate: true
    weight_bits: null
  optimisation:
    optimiser: adam
    learning_rate: 0.5
    offset_learning_rate: 0.05
    encoder_learning_rate: 0.5
    reference_fan_in: null
    schedule: cosine
    adaptive: {min_factor: 0.1, min_improvement: 0.0, max_improvement: 0.02}
    weight_decay: 0.0
    activity_decay_gain: 0.0
    activity_decay_scale_hz: 1.0
  encoder:
    slow_gains: [750.0, 900.0, 1050.0, 1200.0]
    fast_gains: [1500.0, 2000.0]
    nm_per_unit: null
  fields:
    grid: [3, 4]
    margin_spacings: 1.0
    radius_spacings: 2.033
  synapse_ns: 1.8253968253968254
  plasticity: {presentation_ms: 1000, rate: 1.0, calcium_floor_nm: 103.7, equilibrium_weight: 10.0,
    slope_below: 0.04, slope_above: 0.12, initial_inhibition: 0.125, set_point_hz: 20.0,
    inhibition_fall_per_hz: 0.0004997, inhibition_rise_per_hz: 5.554e-05}
  decoder: {window_ms: 1000.0, stride_ms: 100.0, bridge_ms: 500.0, min_spikes: 1}
data:
  path: forearm_sim
  batch_size: 10
  num_workers: 0
  validation_fraction: 0.1456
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
  constants: null
trainer: {max_epochs: 4}
