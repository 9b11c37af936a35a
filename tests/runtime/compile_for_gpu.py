"""Run by test_triton in a process of its own, since the interpreter replaces the compiler."""

import sys
from itertools import product

from benchmarks.gpu_code import build, build_sub_mac, ptxas_report
from capmin_compiler.runtime.triton import kernels
from capmin_compiler.runtime.triton.layer import PACK_ROWS, TILE_SHAPES

READS = ({}, {"TABLE": True}, {"TABLE": True, "DEPTH": 3})
# Every branch of the kernel in every combination; then the ends of its numeric arguments.
VARIANTS = [
    read | {"ZEROS": zeros, "BINS": bins}
    for read, zeros, bins in product(READS, (False, True), (0, 64))
]
VARIANTS += [
    read | {"WORDS": 32, "BINS": 2048, "ZEROS": zeros}
    for read, zeros in product(READS, (False, True))
]
VARIANTS += [
    {"TABLE": True, "NEURONS": True},
    {"TABLE": True, "NEURONS": True, "DEPTH": 3},
    {"WORDS": 2},
    {"WORDS": 4, "BINS": 256},
    {"TABLE": True, "DEPTH": 1},
    {"TABLE": True, "DEPTH": 12},
]


def check(target):
    defaults = [build_sub_mac(variant, target) for variant in VARIANTS]
    others = [build_sub_mac(read, target, shape) for read, shape in product(READS, TILE_SHAPES[1:])]
    pack = build(kernels.pack, {"ROWS": PACK_ROWS}, target)
    for compiled in defaults + others:
        if target.startswith("sm"):
            assert "popc.b32" in compiled.asm["ptx"]
            assert "fma." not in compiled.asm["ptx"]
        else:
            assert "v_bcnt_u32" in compiled.asm["amdgcn"]
    if target.startswith("sm"):
        for variant, compiled in zip([*VARIANTS, "pack"], [*defaults, pack], strict=True):
            assert ptxas_report(compiled)[1] == 0, variant
    sys.stdout.write(f"{len(defaults) + len(others) + 1} variants compiled\n")


if __name__ == "__main__":
    check(sys.argv[1])
