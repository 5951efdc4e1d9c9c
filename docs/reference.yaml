# Each page of the reference, and the entries under each heading. An entry is one of these:
#   module                              its docstring
#   module:Settings PREFIX SKIPPED...   its docstring and keys; @Base skips those of that class
#   module:function SHOWN_NAME          its call and docstring
#   a list of write_reference.py
commands:
  title: Commands
  "": [commands]
python:
  title: Python
  Training and loading:
    - zoo:train
    - zoo:build
    - zoo:load
    - zoo:load_model
    - zoo:list_models
    - zoo:ModelRecord
    - zoo:InputError
  Data:
    - datamodules:from_arrays
    - datamodules:from_dataset
    - datamodules:load
    - datamodules:TrialDataModule
    - datamodules:SkinDataModule
    - datamodules:CuneateDataModule
    - datamodules:TextureDataModule
    - datamodules:ForceDataModule
  Models:
    - zoo:SpikingModel
    - zoo:SpikingModel.forward model.forward
    - zoo:SpikingModel.predict model.predict
    - zoo:SpikingModel.stream model.stream
    - zoo.models:Stream.push stream.push
    - zoo:SpikingModel.quantise model.quantise
    - zoo.families:CuneateNucleus.track cuneate.track
    - zoo.tasks:Plasticity.reseed cuneate.reseed
    - zoo.readouts.outputs:Contact Contact
    - zoo.readouts.outputs:Classification Classification
    - zoo.readouts.force:ForceSample ForceSample
  Spiking layers:
    - zoo.nn
    - zoo.nn.layers:Neurons Neurons
    - zoo.nn:LIF
    - zoo.nn:AdLIF
    - zoo.nn:AdExp
    - zoo.nn:Izhikevich
    - zoo.nn:LI
    - zoo.nn:Delay
    - zoo.nn:Count
    - zoo.nn:Sequential
    - zoo.nn:Sequential.run layer.run
  Your own parts:
    - zoo:register
    - zoo.encoders:Encoder
    - zoo.encoders:Encoder.encode encoder.encode
    - zoo.neurons:Neuron.resting_state
    - zoo.neurons:Neuron.step
    - zoo.readouts:Readout
    - zoo.readouts:Readout.step readout.step
  Export and import:
    - zoo:save_onnx
    - zoo:save_nir
    - zoo:load_nir
    - zoo.export.imported:ImportedNetwork.predict imported.predict
    - zoo.export.imported:ImportedNetwork.on_chip imported.on_chip
    - zoo.export.imported:ImportedNetwork.netlist imported.netlist
  Motor units:
    - datamodules.motor_units:decompose
    - datamodules.motor_units:Decomposition.quality found.quality
    - datamodules.motor_units:Filters.apply found.filters.apply
    - datamodules.motor_units:write_hyser
  DYNAP-SE:
    - zoo.dynapse:lower
    - zoo.dynapse:Emulator
    - zoo.dynapse:Board
    - zoo.dynapse:Chip.play chip.play
    - zoo.dynapse:Events
    - zoo.dynapse:DeploymentFolder.load
    - zoo.dynapse:read_netlist
    - zoo.dynapse:write_netlist
    - zoo.dynapse:read_biases
    - zoo.dynapse:write_biases
  Stimulation:
    - zoo.stimulation:pulse_train
    - zoo.stimulation:write_pulses
configs:
  title: Config keys
  Bundled configs: [configs]
  The top level: ["zoo.config:RunConfig"]
  The network: ["zoo.network:Graph model.network."]
  Optimisation: ["zoo.learning.optimisation:Optimisation model.optimisation."]
  General and texture:
    - zoo.presets.general:GeneralSettings model. network optimisation encoder readout learning
    - zoo.presets.general:ClassLearning model.learning.
    - zoo.presets.suiting
  Skin:
    - zoo.presets.skin:SkinSettings model. network optimisation encoder
    - zoo.readouts.contacts:contact_position_mm contact_position_mm
  Cuneate: ["zoo.presets.cuneate:CuneateSettings model. network optimisation"]
  Force: ["zoo.presets.force:ForceSettings model. network optimisation"]
  Encoders: ["parts zoo.encoders:ENCODERS 3"]
  Readouts: ["parts zoo.readouts:READOUTS 3"]
neurons:
  title: Neurons
  "": ["zoo.neurons:Neuron neuron.", "parts zoo.neurons:NEURONS 2 each ranges learn"]
data:
  title: Data formats
  Arrays: [datamodules.trial_arrays, datamodules.store]
  Tables: [datamodules.tables, datamodules.trial_table, datamodules.intervals, datamodules.texture.readers]
  Recorders: [datamodules.formats]
  Rates: [datamodules.timing]
  Channels: [_somatozoo.channels]
  Damage: [datamodules.repair]
  Unfamiliar signals: [zoo.models.doubts]
  A skin's resting level: [zoo.models.rest]
  Limits: [_somatozoo.limits]
  Splits: [datamodules.splits]
  Data keys:
    - datamodules.settings:SignalSettings data.
  Data keys of the general configs: ["datamodules.settings:GeneralDataSettings data. simulator @SignalSettings"]
  Data keys of a texture config: ["datamodules.settings:TextureDataSettings data. simulator @SignalSettings"]
  Data keys of a skin or cuneate config: ["datamodules.settings:CuneateDataSettings data. simulator @SignalSettings"]
  Public sets: [sets, datamodules.downloads, datamodules.public_sets]
  The simulated forearm:
    - datamodules.skin.simulator
    - datamodules.skin.simulator:ForearmSimulator data.simulator. fibre
    - datamodules.skin.fibre:Fibre data.simulator.fibre.
  The simulated gratings:
    - datamodules.texture.simulator
    - datamodules.texture.simulator:GratingSimulator data.simulator.
  The cuneate paper's files: [datamodules.cuneate.readers]
motor-units:
  title: Motor units and EMG
  Files: [datamodules.motor_units.readers]
  Arrays: [datamodules.motor_units.own]
  Tables: [datamodules.motor_units.table_form]
  Checks: [datamodules.motor_units.force, zoo.encoders.motor_units]
  Data keys: ["datamodules.settings:ForceDataSettings data. decomposition simulator"]
  Decomposition:
    - datamodules.motor_units.decomposition
    - datamodules.motor_units.decomposition:DecompositionSettings data.decomposition.
  Live decomposition:
    - zoo.encoders.emg
    - zoo.encoders.emg:Tracking model.encoder.
    - datamodules.settings:CausalDecompositionSettings data.decomposition. @DecompositionSettings
  Hyser: [datamodules.motor_units.hyser]
  The simulated hand:
    - datamodules.motor_units.simulator
    - datamodules.motor_units:HandSimulator data.simulator.
runs:
  title: Runs and metrics
  The run folder: [zoo.training.run_folder, zoo.checkpoint]
  Baselines: [zoo.baselines]
  Errors: [zoo.evaluation.localisation, zoo.evaluation.regression]
  Response time: [zoo.evaluation.response]
  Cost: [zoo.evaluation.cost]
  Fine-tuning: [zoo.training.fine_tuning]
  Recalibration: [zoo.training.recalibration]
  Standard input: [zoo.cli.live]
  Several processes: [zoo.training.distributed]
  CPU kernels: [zoo.kernels]
  GPU kernels: [zoo.kernels.gpu]
export:
  title: Export formats
  C: [zoo.export.c]
  ONNX: [zoo.export.onnx_file]
  Portable NIR: [zoo.export.nir_portable]
  Exact NIR: [zoo.export.nir_write]
  Importing NIR: [zoo.export.nir_read]
  Xylo: [zoo.export.xylo]
dynapse:
  title: DYNAP-SE
  The deployment folder: [zoo.dynapse.deployment, zoo.dynapse.verdict]
  Settings: ["zoo.dynapse.settings:DeploySettings deploy."]
  From a network to a netlist: [zoo.dynapse.lowering, zoo.dynapse.validation]
  Calibration: [zoo.dynapse.calibration]
  Fine-tuning: [zoo.dynapse.fitting, zoo.dynapse.tuning, zoo.readouts.spatial_filter]
  The emulator: [zoo.dynapse.emulator, zoo.dynapse.circuit, zoo.dynapse.mismatch]
  The board: [zoo.dynapse.board]
  Power: [zoo.dynapse.power]
stimulation:
  title: Stimulation
  Pulses: [zoo.stimulation.pulses, "zoo.stimulation:Pulse pulse."]
  The nerve:
    - zoo.stimulation.nerve
    - zoo.stimulation.nerve.conductor
    - zoo.stimulation.nerve.delivery:Delivery nerve.
    - zoo.cli.commands.stimulate:Grating grating.
  EEG: [zoo.stimulation.eeg]
studies:
  title: Studies
  "": [zoo.studies._study, studies]
  The two-point test: [zoo.evaluation.two_point]
  Bursts: [zoo.evaluation.bursts]
  Statistics on a skin: [zoo.evaluation.statistics]
