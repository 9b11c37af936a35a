"""Compiles the Triton kernels for real GPUs without one, and reads the code that comes out.

    python -m benchmarks.gpu_code

prints the inner loop's instructions per sub-MAC. It times nothing.
"""

import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import triton
from triton.backends.compiler import GPUTarget
from triton.backends.nvidia.compiler import get_ptxas
from triton.compiler import ASTSource

from capmin_compiler.runtime.triton import kernels
from capmin_compiler.runtime.triton.layer import OPTIONS, TILE_SHAPES

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
CLIPPING = {"WORDS": 1, "ZEROS": False, "TABLE": False, "DEPTH": 0, "NEURONS": False, "BINS": 0}

_POINTERS = {"x": "*fp32", "y": "*fp32", "scale": "*fp32", "bias": "*fp32", "histogram": "*i64"}


def build(kernel: Any, constants: dict[str, int], target: str) -> Any:
    signature = {
        p.name: "constexpr"
        if p.is_constexpr
        else p.annotation_type or _POINTERS.get(p.name, "*i32")
        for p in kernel.params
    }
    # At a launch, Triton sees that torch aligns its tensors.
    aligned = {
        (i,): [["tt.divisibility", 16]]
        for i, kind in enumerate(signature.values())
        if kind[0] == "*"
    }
    return triton.compile(
        ASTSource(kernel, signature, constants, aligned), TARGETS[target], OPTIONS
    )


def build_sub_mac(
    variant: dict[str, int], target: str, shape: tuple[int, int] = TILE_SHAPES[0]
) -> Any:
    return build(
        kernels.sub_mac, CLIPPING | variant | {"ROWS": shape[0], "CHANNELS": shape[1]}, target
    )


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


def inner_loop(compiled: Any) -> list[str]:
    """The SASS opcodes of the loop with the most popcounts."""
    with tempfile.NamedTemporaryFile(suffix=".cubin") as cubin:
        Path(cubin.name).write_bytes(compiled.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "-sass", cubin.name]
        sass = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    lines = re.findall(r"/\*([0-9a-f]{4,})\*/\s+(?:@\S+ )?([A-Z0-9_]+)(.*?);", sass)
    code = [(int(address, 16), opcode, operands) for address, opcode, operands in lines]
    jumps = [
        (int(operands.split("0x")[-1], 16), at) for at, opcode, operands in code if opcode == "BRA"
    ]
    loops = [
        [opcode for at, opcode, _ in code if start <= at <= end]
        for start, end in jumps
        if start < end
    ]
    return max(loops, key=lambda loop: loop.count("POPC"))


def main() -> None:
    variants = {"clipping": {}, "table": {"TABLE": True}, "variation": {"TABLE": True, "DEPTH": 3}}
    print(f"Triton {triton.__version__}, array size 32")
    print("| kernel | block | target | instructions per sub-MAC | registers | bytes spilled |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name, variant in variants.items():
        for shape in TILE_SHAPES[:1]:
            for target in ("sm_80", "sm_90"):
                compiled = build_sub_mac(variant, target, shape)
                per_thread = shape[0] * shape[1] // (32 * OPTIONS["num_warps"])
                loop = inner_loop(compiled)
                # ptxas may unroll. The PTX holds one pass, so its popcounts tell how often.
                in_ptx = compiled.asm["ptx"].count("popc.b32")
                sub_macs = per_thread * loop.count("POPC") / in_ptx
                registers, spilled = ptxas_report(compiled)
                print(
                    f"| {name} | {shape[0]} × {shape[1]} | {target} | {len(loop) / sub_macs:.1f} |"
                    f" {registers} | {spilled} |"
                )


if __name__ == "__main__":
    main()
