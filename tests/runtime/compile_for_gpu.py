"""Run by test_triton in a process of its own, since the interpreter replaces the compiler."""

import re
import sys

import numpy as np

import capmin_compiler
from benchmarks.gpu_code import launches, ptxas_report
from capmin_compiler.runtime.triton.launching import BLOCK_SHAPES
from tests.builders import small_cnn, small_cnn_data

DRAWS = {"TABLE": True, "DEPTH": 3}
# Every branch of the kernel, and the ends of its numeric arguments.
VARIANTS = [
    {"GATHERS": False},
    {"GATHERS": True, "ZEROS": True, "BINS": 64},
    {"GATHERS": False, "TABLE": True, "WORDS": 32, "BINS": 2048},
    {"GATHERS": False, "TABLE": True, "DEPTH": 12, "ZEROS": True, "NEURONS": True, "STRIPS": True},
    {
        "GATHERS": False,
        "ZEROS": True,
        "STUCK": True,
        "ALTERNATE": True,
        "TABLE": True,
        "BY_SUM": True,
    },
]


def check(target, everything):
    x = np.float32(small_cnn_data()["x_test"][:2] / 255)
    found = launches(capmin_compiler.compile(small_cnn()), x)
    by_name = {launch.kernel.__name__: launch for launch in reversed(found)}
    sub_mac, floats = by_name["sub_mac"], found[-1]
    counting = [sub_mac.build(target, **variant) for variant in VARIANTS]
    counting += [floats.build(target, GATHERS=False, OUTPUT=form) for form in ("images", "matrix")]
    for rows, channels in BLOCK_SHAPES if everything else BLOCK_SHAPES[:1]:
        counting.append(sub_mac.build(target, GATHERS=False, ROWS=rows, CHANNELS=channels, **DRAWS))
    others = [by_name[name].build(target) for name in ("binarize", "pack")]
    if not target.startswith("sm"):
        assert all("v_bcnt_u32" in compiled.asm["amdgcn"] for compiled in counting)
        return
    for compiled in counting:
        assert "popc.b32" in compiled.asm["ptx"]
        assert "fma." not in compiled.asm["ptx"]
    defaults = counting[: len(VARIANTS) + 3]  # the autotuner drops another shape if it is slow
    spilled = [ptxas_report(compiled)[1] for compiled in defaults + others]
    assert not any(spilled), spilled
    # A warp's lanes must lie along what is next to each other in memory.
    images, matrix = counting[len(VARIANTS) :][:2]
    assert [_lanes_of_the_store(x)[0] > 1 for x in (images, others[0], matrix)] == [
        False,
        False,
        True,
    ]


def _lanes_of_the_store(compiled):
    """How many of a warp's lanes lie along the channels, and how many along the rows."""
    text = compiled.asm["ttgir"]
    layout = re.findall(r"tt\.store .*(#\w+)>", text)[-1]
    return tuple(
        map(int, re.search(rf"{layout} = .*threadsPerWarp = \[(\d+), (\d+)", text).groups())
    )


if __name__ == "__main__":
    check(sys.argv[1], everything=sys.argv[1] == "sm_80")
    sys.stdout.write("variants compiled\n")
