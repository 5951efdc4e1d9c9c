"""One pass through the product. `make lowest` runs it on the oldest releases that are allowed."""

import json

import numpy as np
import onnx
import onnxruntime
import torch

from tests import skins
from tests.tiny_runs import options

STOP = {"class_path": "EarlyStopping", "init_args": {"monitor": "val/median_error_mm"}}


def test_train_resume_evaluate_and_predict(somatozoo, tmp_path):
    np.savez(data := tmp_path / "own.npz", **skins.snapshots(60))
    small = {"model.map.neurons": 36, "model.snapshot_ms": 300, "model.learning.press_ms": 200}
    small |= {"data.batch_size": 8, "trainer.callbacks": [STOP]}
    train = "train", "--config", "skin/sf_dir", "--data.path", data, *options(small)
    train += "--model.optimisation.schedule", "constant", "--out", (run := tmp_path / "run")
    somatozoo(*train, "--trainer.max_steps", 7)
    somatozoo(*train, "--trainer.max_steps", 9, "--resume")
    assert torch.load(run / "last.ckpt")["global_step"] == 9
    metrics = json.loads((run / "metrics.json").read_text())
    evaluated = json.loads(somatozoo("evaluate", run, "--json").out)
    assert evaluated["median_error_mm"] == metrics["median_error_mm"]
    assert somatozoo("predict", run, data, "--trial", 0).out.startswith("trial,")


def test_the_texture_models_export_loads_and_has_a_name_for_each_node(somatozoo, tmp_path):
    path = tmp_path / "texture.onnx"
    somatozoo("export", "texture/classifier.gratings_sim", "--to", "onnx", "--out", path)
    assert onnxruntime.InferenceSession(path).get_inputs()[0].name == "signals"
    nodes = list(onnx.load(path).graph.node)
    nodes += [inner for node in nodes for each in node.attribute for inner in each.g.node]
    assert len({node.name for node in nodes} - {""}) == len(nodes)
