"""`zoo.save_onnx`, for layers and for the graphs that they make."""

import numpy as np
import onnxruntime
import pytest
import torch
from torch.nn import Linear

import zoo
from tests import labelled
from tests.test_c_export import layered
from zoo import InputError
from zoo.export.onnx_file import run_in_chunks
from zoo.nn import LI, LIF, AdLIF, Count, Delay, Izhikevich, Sequential


@pytest.mark.parametrize("counted", [False, True])
def test_onnx_runtime_gives_the_layers_output_in_chunks(counted, tmp_path):
    torch.manual_seed(0)
    net = Sequential(
        *(Delay(5, max_delay_ms=4), Linear(5, 12), torch.nn.Tanh(), torch.nn.Dropout()),
        AdLIF(12, threshold=0.05, recurrent=True, learn=["tau_ms"], ranges={"a": (0, 2)}),
        Sequential(Delay(12), Linear(12, 7), LIF(7, tau_synapse_ms=3, reset="subtract")),
        *(Linear(7, 4), Izhikevich(4, constant=150, ranges={"initial_mv": (-70, -60)}, dt_ms=0.5)),
        *(Linear(4, 3), LI(3), *[Count()] * counted),
    )
    zoo.save_onnx(net, tmp_path / "n.onnx")
    assert net.training
    session, signals = onnxruntime.InferenceSession(tmp_path / "n.onnx"), torch.randn(2, 90, 5)
    state, parts = np.zeros((2, int(session.get_modelmeta().custom_metadata_map["state_size"]))), []
    for chunk in np.split(signals.numpy(), [1, 40], 1):
        estimate, state = session.run(None, {"signals": chunk, "state": state})
        parts.append(estimate)
    assert net.eval()[:8](signals).sum() > 5
    found = parts[-1][:, -1] if counted else np.concatenate(parts, 1)
    np.testing.assert_allclose(found, net(signals).detach(), rtol=1e-4, atol=1e-4)


def test_a_graph_with_each_neurons_constants_and_delays(tmp_path):
    model, _ = layered()
    zoo.save_onnx(model, tmp_path / "m.onnx")
    signals = labelled.pushes(1, 100)["signals"].astype(np.float32)
    estimate, _ = run_in_chunks(onnxruntime.InferenceSession(tmp_path / "m.onnx"), signals, [7])
    expected = model(signals).detach()
    assert expected.std(1).min() > 0.01
    np.testing.assert_allclose(estimate[:, 1::2], expected, rtol=1e-4, atol=1e-4)


def test_what_cannot_be_traced_is_refused_by_name(tmp_path):
    with pytest.raises(InputError, match="GRU cannot be exported"):
        zoo.save_onnx(Sequential(Linear(2, 3), torch.nn.GRU(3, 3)), tmp_path / "n.onnx")
    with pytest.raises(InputError, match=r"a model or a zoo\.nn\.Sequential, not str"):
        zoo.save_onnx("skin/sf_dir.forearm_sim", tmp_path / "n.onnx")
    assert not list(tmp_path.iterdir())
