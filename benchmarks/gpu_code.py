"""Compiles the Triton kernels for real GPUs without one, and reads the code that comes out.

    python -m benchmarks.gpu_code [--json]

counts the instructions that one batch of VGG3 would run, per sub-MAC. It times nothing.
"""

import argparse
import json
import re
import subprocess
import tempfile
from collections import Counter
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.backends.nvidia.compiler import get_ptxas
from triton.compiler import ASTSource
from triton.runtime.jit import mangle_type

import capmin_compiler
from benchmarks.processes import ONE_CYCLE
from benchmarks.timing import SHAPES, model_file, print_table
from capmin_compiler import Circuit, LoweredModel
from capmin_compiler.ops.draws import Noise
from capmin_compiler.runtime.triton import backend, kernels, layer, signs
from capmin_compiler.runtime.triton.launching import OPTIONS
from capmin_compiler.simulation.engine import Engine
from capmin_compiler.simulation.population import ChipPopulation

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
IMAGES = 512
THREADS = 32 * OPTIONS["num_warps"]


@dataclass(frozen=True)
class Launch:
    kernel: Any
    programs: int
    arguments: dict[str, Any]

    def build(self, target: str, **changes: Any) -> Any:
        given = self.arguments | changes
        signature = {}
        constants = {}
        for p in self.kernel.params:
            if p.is_constexpr:
                signature[p.name] = "constexpr"
                constants[p.name] = given[p.name]
            else:
                signature[p.name] = p.annotation_type or mangle_type(given[p.name])
        # At a launch, Triton sees that torch aligns its tensors.
        pointers = [i for i, kind in enumerate(signature.values()) if kind[0] == "*"]
        aligned = {(i,): [["tt.divisibility", 16]] for i in pointers}
        source = ASTSource(self.kernel, signature, constants, aligned)
        return triton.compile(source, TARGETS[target], OPTIONS)


def launches(model: LoweredModel, x: np.ndarray, noise: Noise = Noise()) -> list[Launch]:
    """What the back end would launch for these samples, in its default block shape."""
    found = []

    def record(kernel: Any, grid: Any, device: torch.device, **arguments: Any) -> None:
        found.append(Launch(kernel, (grid(arguments) if callable(grid) else grid)[0], arguments))

    with (
        mock.patch.multiple(
            backend, _triton_device=lambda: torch.device("cpu"), shared_tuner=lambda: None
        ),
        mock.patch.object(layer, "launch", record),
        mock.patch.object(signs, "launch", record),
    ):
        list(Engine(backend.TritonBackend()).stream(model, model.load_data(x, "test"), noise))
    return found


def ptxas_report(compiled: Any) -> tuple[int, int]:
    """Registers per thread, and the bytes spilled."""
    ptx = compiled.asm["ptx"]
    architecture = re.findall(r"\.target (\w+)", ptx)[0]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [
            get_ptxas(compiled.metadata.target.arch).path,
            "-v",
            f"--gpu-name={architecture}",
            "kernel.ptx",
        ]
        report = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, check=True
        ).stderr
    stores, loads = re.findall(r"(\d+) bytes spill stores, (\d+) bytes spill loads", report)[0]
    return int(re.findall(r"Used (\d+) registers", report)[0]), int(stores) + int(loads)


def _sass(compiled: Any) -> list[tuple[int, str, str]]:
    """Addresses, opcodes and operands, without the padding behind the last exit."""
    with tempfile.NamedTemporaryFile(suffix=".cubin") as cubin:
        Path(cubin.name).write_bytes(compiled.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "-sass", cubin.name]
        text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    lines = re.findall(r"/\*([0-9a-f]{4,})\*/\s+(?:@\S+ )?([A-Z0-9_]+)(.*?);", text)
    code = [(int(address, 16), opcode, operands) for address, opcode, operands in lines]
    return code[: max(i for i, (_, opcode, _) in enumerate(code) if opcode == "EXIT") + 1]


def instructions(launch: Launch, target: str) -> int:
    """Of all threads. Every forward branch counts as not taken, so this errs high.

    ptxas may unroll an inner loop and follow it with others for the rest. An opcode that comes
    once for each element of a pass tells how many passes each of them makes at a time.
    """
    compiled = launch.build(target)
    a = launch.arguments
    code = _sass(compiled)
    jumps = [(int(to.split("0x")[-1], 16), at) for at, opcode, to in code if opcode == "BRA"]
    loops = [(start, end) for start, end in jumps if start < end]
    inner = [x for x in loops if not any(x != y and x[0] <= y[0] and y[1] <= x[1] for y in loops)]
    left, metric = (a["tiles"], "POPC") if launch.kernel is kernels.sub_mac else (a["taps"], "FMUL")
    times = {at: 1 for at, _, _ in code}
    for start, end in loops:
        body = [opcode for at, opcode, _ in code if start <= at <= end]
        passes = a["taps"]
        if (start, end) in inner:
            per_pass = a["ROWS"] * a["CHANNELS"] // THREADS
            passes, left = divmod(left, max(1, body.count(metric) // per_pass))
        for at in times:
            times[at] *= passes if start <= at <= end else 1
    return sum(times.values()) * THREADS * launch.programs


def per_sub_mac(model: LoweredModel, noise: Noise, target: str) -> dict[str, float]:
    counts = Counter[str]()
    for launch in launches(model, np.zeros((IMAGES, *SHAPES["vgg3"]), np.float32), noise):
        counts[launch.kernel.__name__] += instructions(launch, target)
    return {name: count / model.work(IMAGES) for name, count in counts.items()}


def _chip(population: ChipPopulation) -> tuple[LoweredModel, Noise]:
    (model,), noise = population.draw(0)
    return model, noise


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--json", action="store_true")
    as_json = parser.parse_args().json
    with tempfile.TemporaryDirectory() as folder:
        path = model_file("vgg3", Path(folder))
        clipped, varied = (capmin_compiler.compile(path, sigma=sigma) for sigma in (0, 0.05))
        x = np.random.default_rng(0).random((64, *SHAPES["vgg3"]), np.float32)
        tuned = partial(capmin_compiler.compile, path, data=x)
        alternating = capmin_compiler.compile(path, alternate=True)
        race = tuned(circuit="sky130-race")
        one_cycle = tuned(**ONE_CYCLE)
    stuck = Circuit(stuck_on_share=0.005, stuck_off_share=0.005).parts
    cases = {
        "clipping": (clipped, Noise()),
        "clipping, with alternating tiles": (alternating, Noise()),
        "clipping, with stuck cells": _chip(ChipPopulation(clipped, other_circuit=stuck)),
        "a race chip": _chip(ChipPopulation(race).calibrated()),
        "a one-cycle chip": _chip(ChipPopulation(one_cycle).calibrated()),
        "a frozen chip": (varied, Noise(0, "chip")),
        "per-read variation": (varied, Noise()),
    }
    found = {
        name: {target: per_sub_mac(*case, target) for target in ("sm_80", "sm_90")}
        for name, case in cases.items()
    }
    if as_json:
        total = sum(found["clipping"]["sm_80"].values())
        print(json.dumps({"vgg3_instructions_per_sub_mac": total, "kernels": found}))
        return
    print(f"Triton {triton.__version__}; VGG3 at k = 14, instructions per sub-MAC\n")
    rows = [
        [name, target, *(f"{count:.1f}" for count in (*counts.values(), sum(counts.values())))]
        for name, by_target in found.items()
        for target, counts in by_target.items()
    ]
    print_table(["readout", "target", *found["clipping"]["sm_80"], "all"], rows)


if __name__ == "__main__":
    main()
