"""From a function that writes a kernel to machine code, which is kept on disk."""

import contextlib
import ctypes
import functools
import hashlib
import json
import operator
import os
import struct
import sys
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any

import llvmlite
import numpy as np
from llvmlite import binding as llvm

from zoo.kernels.lanes import Code
from zoo.kernels.target import CPU, FEATURES

_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p, ctypes.c_void_p, ctypes.c_int64)
_LOCK = threading.Lock()
# Scratch memory is used again, as fresh pages would cost more than a short run.
_IDLE_SCRATCH: list[tuple[np.ndarray, int, int]] = []
_MOST_IDLE_BYTES = 32_000_000

Writer = Callable[[Any], Code]


class Kernel:
    """A compiled function. It runs without the interpreter lock."""

    def __init__(self, address: int, argument_names: list[str]) -> None:
        self._function = _SIGNATURE(address)
        self._values = operator.itemgetter(*argument_names)
        self._table = struct.Struct(f"{len(argument_names)}Q").pack

    def __call__(self, arguments: Mapping[str, int]) -> None:
        """Run it on integers and addresses, by name. The caller keeps their memory alive."""
        table = self._table(*self._values(arguments))
        try:
            scratch = _IDLE_SCRATCH.pop()
        except IndexError:
            scratch = _new_scratch(0)
        while needed := self._function(table, *scratch[1:]):
            scratch = _new_scratch(needed)
        if scratch[2] <= _MOST_IDLE_BYTES:
            _IDLE_SCRATCH.append(scratch)


def _new_scratch(size: int) -> tuple[np.ndarray, int, int]:
    """Return memory, the address of its first whole cache line, and its size from there."""
    memory = np.empty(size + 64, np.uint8)
    return memory, memory.ctypes.data + -memory.ctypes.data % 64, size


@functools.cache
def compiled(write: Writer, plan: Hashable) -> Kernel:
    """Return the kernel of `write(plan)`. A plan's `repr` must tell it from all others."""
    recipe = f"{write.__module__} {write.__name__} {plan!r} {CPU} {FEATURES} {_sources()}"
    name = f"{write.__name__}_{hashlib.sha256(recipe.encode()).hexdigest()[:24]}"
    with _LOCK:
        if (content := _cached(name)) is None:
            code = write(plan)
            machine_code = _machine().emit_object(optimised(code, name))
            _keep(name, content := json.dumps(code.argument_names).encode() + b"\n" + machine_code)
        names, _, machine_code = content.partition(b"\n")
        engine = _engine()
        engine.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
        engine.finalize_object()
        return Kernel(engine.get_function_address(name), json.loads(names))


def optimised(code: Code, name: str) -> Any:
    """Return the code as an LLVM module. It is vector code already, so a few passes do."""
    module = llvm.parse_assembly(code.module(name))
    module.triple, module.data_layout = _machine().triple, str(_machine().target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=1)
    options.loop_unrolling = False
    builder = llvm.create_pass_builder(_machine(), options)
    builder.getModulePassManager().run(module, builder)
    return module


def _new_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        CPU, FEATURES, opt=2, reloc=relocation, codemodel="jitdefault", jit=True
    )


_machine = functools.cache(_new_machine)


@functools.cache
def _engine() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _new_machine())


@functools.cache
def _sources() -> str:
    files = sorted(Path(__file__).parent.glob("*.py"))
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    return f"{digest} {llvmlite.__version__} {llvm.get_process_triple()}"


def _cache_folders() -> Iterator[Path]:
    """Numba's choices, in its order."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "somatozoo")
        return
    yield Path(__file__).with_name("__pycache__")
    own = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    yield Path(own or Path(os.environ.get("HOME", "~"), ".cache"), "somatozoo")


def _cached(name: str) -> bytes | None:
    """A file that is damaged counts as missing."""
    for folder in _cache_folders():
        with contextlib.suppress(OSError):
            stored = (folder / f"{name}.kernel").read_bytes()
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                return stored[32:]
    return None


def _keep(name: str, content: bytes) -> None:
    """Where nothing can be written, the next run compiles again."""
    for folder in _cache_folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            # Two processes would write the same bytes, and the digest shows a half-written file.
            (folder / f"{name}.kernel").write_bytes(hashlib.sha256(content).digest() + content)
            return
