"""No training step makes the host wait for the GPU.

The meta device stands in for the GPU. It holds no values, so any attempt to read one fails.
"""

import numpy as np
import pytest
import torch
from lightning import Trainer
from torch.distributed.utils import _recursive_to
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import zoo
from tests.gpus import triton
from tests.tiny_models import GRADIENT_CONFIGS, untrained
from zoo.network import upload

aten = torch.ops.aten
GPU = torch.device("meta")


class NoBlockingCopies(TorchDispatchMode):
    """CUDA waits for its queue whenever a host tensor is copied, unless it is told not to."""

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **options or {})
        given = [each for each in tree_leaves((arguments, options)) if torch.is_tensor(each)]
        made = [each for each in tree_leaves(result) if torch.is_tensor(each)]
        copies = function.overloadpacket in (aten._to_copy, aten.copy_)
        # Elsewhere a single number on the host is passed as an argument of the kernel.
        on_host = any(each.is_cpu and (each.ndim or copies) for each in given)
        if on_host and any(each.is_meta for each in made):
            assert (options or {}).get("non_blocking"), f"{function} waits for the GPU"
        return result


class NoBlockingConstants(TorchFunctionMode):
    """These copies from the host do not pass through the dispatcher."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **options or {})
        if function in (torch.tensor, torch.as_tensor, torch.Tensor.new_tensor):
            assert not result.is_meta or result is arguments[0], f"{function} waits for the GPU"
        return result


@pytest.mark.parametrize(
    "waits",
    [
        float,
        torch.nonzero,
        lambda x: x.cpu(),
        lambda x: x[x > 0],
        lambda x: x[x.argmin()],
        lambda x: x[torch.tensor([0])],
        lambda x: x.new_tensor([1.0]),
        lambda x: torch.ones(1).to(x),
        lambda x: torch.tensor([1], device=x.device),
    ],
)
def test_the_stand_in_notices_each_way_to_wait(waits):
    with NoBlockingCopies(), NoBlockingConstants():
        x = upload(torch.ones(1), GPU) * torch.tensor(2.0)
        with pytest.raises((AssertionError, RuntimeError), match=r"waits for the GPU|(?i:meta)"):
            waits(x)


def shortened(batch, snapshots=False):
    """Two samples of a skin batch, or one: a loop takes a block for every two steps."""
    if "load" not in batch:
        return batch
    kept = slice(150, 152 - snapshots)
    changed = {name: batch[name][:, kept] for name in ("signals", "load")}
    return batch | changed | {"rate_hz": batch["rate_hz"] * 5 * (not snapshots)}


@pytest.mark.parametrize(
    ("config", "overrides"),
    [
        *((name, {}) for name in GRADIENT_CONFIGS),
        ("skin/combined", {"learning.rule": "bptt", "network.weight_bits": 4}),
        ("skin/sf_dir", {"snapshot_ms": 100, "learning.superposed_fraction": 1}),
        ("force/adexp", {"synapses": {}}),
    ],
    ids=str,
)
def test_a_training_step_never_waits_for_the_gpu(config, overrides, monkeypatch):
    overrides = {"optimisation.optimiser": "sgd", **overrides}  # fused Adam refuses meta tensors
    model, batches = untrained(config, **{f"model.{key}": each for key, each in overrides.items()})
    batch = shortened(batches[0], "snapshot_ms" in overrides)
    model.to(GPU).trainer = Trainer(
        accelerator="cpu", max_epochs=-1, max_steps=9, logger=False, enable_checkpointing=False
    )
    optimiser, launched = model.configure_optimizers(), []
    model.network.backend = "triton"
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    monkeypatch.setattr(
        triton.KernelInterface, "__getitem__", lambda *_: lambda *_, **__: launched.append(1)
    )

    with NoBlockingCopies(), NoBlockingConstants(), NoFloat64():
        batch = model.transfer_batch_to_device(batch, GPU, 0)
        # DDP moves whatever tensors it finds among the arguments.
        (batch,) = _recursive_to(batch, GPU, use_side_stream_for_tensor_copies=False)
        model.training_step(batch, 0).backward()
        model.on_before_optimizer_step(optimiser)
        model.optimizer_step(0, 0, optimiser, None)
    assert launched
    assert all(group["params"][0].grad.is_meta for group in optimiser.param_groups)


class NoFloat64(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **options or {})
        made = [each for each in tree_leaves(result) if torch.is_tensor(each) and each.is_meta]
        assert all(each.dtype != torch.float64 for each in made), f"{function} makes float64"
        return result


@pytest.mark.parametrize("name", ["classifier.gratings_sim", "afferent.oddo2016"])
def test_a_texture_model_puts_no_float64_on_the_gpu(name):
    """Apple's has none. The signals are NumPy's float64, as `predict` and scoring pass them on."""
    model = zoo.load_model(f"texture/{name}")
    signals = model.encoder.example(8, rate_hz := 380.0, np.random.default_rng(0))[None, :8]
    model.to(GPU).network.backend = "pure"
    with NoFloat64(), torch.no_grad():
        activity, _ = model.run(torch.from_numpy(signals), rate_hz=rate_hz, check_range=False)
    assert all(counts.is_meta for counts in activity.counts.values())
