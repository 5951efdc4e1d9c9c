"""How work is spread over a GPU: a lane is one neuron of one trial, and has a thread of its own.

Arrays are [step, lane] or [variable, lane], so that neighbouring threads read neighbouring values.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

LANES_PER_PROGRAM = tl.constexpr(128)

# Triton would otherwise compile a kernel anew for some values of these.
kernel = triton.jit(do_not_specialize=["steps", "lanes", "neurons", "first_step", "first_neuron"])


@triton.jit
def own_lanes(lanes: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """This program's lanes, and which of them exist."""
    lane = tl.program_id(0).to(tl.int64) * LANES_PER_PROGRAM + tl.arange(0, LANES_PER_PROGRAM)
    return lane, lane < lanes


def launch(kernel: Any, like: Tensor, *arguments: Any) -> None:
    """Queue `kernel(steps, lanes, *arguments)` for arrays like this [step, trial, neuron] one."""
    steps, lanes = len(like), like.shape[1:].numel()
    programs = triton.cdiv(lanes, LANES_PER_PROGRAM.value)
    with torch.cuda.device_of(like):
        # Without fused multiply-adds, values are rounded as in the pure step.
        kernel[programs,](steps, lanes, *arguments, enable_fp_fusion=False)
