"""Faults of exports and chips that users of other libraries met.

Guarded in test_onnx.py:
- integers in a config break the export (norse#447):
  test_a_users_own_graph_with_integers_in_its_config
- the state cannot be fed back (norse#200):
  test_onnx_runtime_gives_each_models_spikes_and_estimates

In test_nir.py:
- time constants are rescaled by dt (norse#411): test_nirs_equations_give_our_spike_times
- a perfect integrator loses its memory (snntorch#416), and a layer of one neuron its shape
  (snntorch#410): test_a_file_read_at_any_step_gives_the_spikes_of_that_step
- a file cannot be read back (snntorch#384, NIR#155):
  test_each_model_passes_the_type_checks_and_comes_back
- what NIR cannot express is changed in silence: test_what_nir_lacks_is_refused_by_name.
  No neuron of ours resets by subtraction.

In test_dynapse_board.py, whose fake board fails unless it is left to settle before each trial:
- one trial leaks into the next (sinabs#148): test_the_board_gives_the_spikes_of_the_chip_behind_it
"""

import re
from pathlib import Path

import numpy as np
import pytest
import torch

import zoo
from tests.tiny_models import BUNDLED_MODELS, drive
from zoo.dynapse import Emulator, lower
from zoo.dynapse.chip_network import ChipNetwork
from zoo.export.nir_limits import with_stand_ins
from zoo.export.nir_write import Terminals, to_nir
from zoo.network import Network


# NIR has nothing like the cuneate neuron, and the stand-in for an Izhikevich neuron is fitted.
@pytest.mark.parametrize(
    "name", [n for n in BUNDLED_MODELS if not re.search("cuneate/|general/|oddo", n)]
)
def test_nir_time_constants_are_in_seconds_at_any_step(name):
    """norse#411: they were rescaled by dt."""
    model = zoo.load(name)
    coarse = with_stand_ins(model.network)
    fine = Network(coarse.graph.model_copy(update={"dt_ms": coarse.graph.dt_ms / 10}))
    fine.load_state_dict(coarse.state_dict())
    for network in (coarse, fine):
        nodes = to_nir(network, Terminals.of(model), {}).nodes
        for name, population in coarse.graph.populations.items():
            if not population.is_source:
                tau_s = population.neuron.capacitance_pf / population.neuron.leak_ns / 1000
                np.testing.assert_allclose(nodes[name].tau, tau_s, rtol=1e-6)


@pytest.mark.slow
def test_the_skin_pages_example_runs(tmp_path, monkeypatch, capsys):
    """snntorch#384: the documented example failed."""
    page = (Path(__file__).parents[1] / "docs/skin.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    exec(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0], {})
    assert len(capsys.readouterr().out.splitlines()) == 1  # the one contact


@pytest.mark.slow
@pytest.mark.parametrize("name", ["skin/sc_bio_efficient.forearm_sim", "force/adexp.openhdemg"])
def test_on_the_emulator_the_order_of_trials_changes_nothing(name):
    """sinabs#148: after a reset, the chip's neurons were in arbitrary states."""
    network = zoo.load(name).network
    ((first, values),) = drive(network, batch=3, steps=200).items()
    chip = ChipNetwork(network, Emulator(1, noise_seed=None), lower(network, [first]).netlist())
    inside = [name for name in network.graph.populations if name != first]

    def run(trials):
        counts = chip({first: values[trials]}, bin_steps=1, observe=inside).counts
        return torch.cat(list(counts.values()), 2)

    expected = run([0, 1, 2])
    assert expected.any() and not torch.equal(expected[0], expected[1])
    assert torch.equal(run([2, 0, 1]), expected[[2, 0, 1]])
    assert torch.equal(run([1]), expected[[1]])
