"""What the tests of transistors share, and a small process on ngspice's built-in BSIM4."""

import importlib.util
import os
import re
from pathlib import Path

import pytest

from capmin_compiler.hardware.circuit import BUILT_IN
from capmin_compiler.spice import testbenches  # noqa: F401 (registers them)
from capmin_compiler.spice.process import Process
from capmin_compiler.spice.sky130 import Sky130
from capmin_compiler.spice.testbench import TESTBENCHES
from tests.conftest import needs_program

_has_models = importlib.util.find_spec("sky130") or os.environ.get("CI")
MARKS = [needs_program("ngspice"), pytest.mark.skipif(not _has_models, reason="needs sky130")]

TEMPLATES = {kind: testbench.template.read_text() for kind, testbench in TESTBENCHES.items()}
SPICE = ("spice", "m.onnx", "--data", "data.npz", "-o", "out", "--threads", 1)

_LIBRARY = """
.lib typical
.param shift=0
.include 'devices.spice'
.endl typical
.lib slow
.param shift=0.05
.include devices.spice
.endl
"""
_DEVICE = """
.subckt {0}ch d g s b w=1 l=1 ad=0 as=0 pd=0 ps=0 mult=1
M0 d g s b {0}model w={{w}} l={{l}} delvto={{scatter * agauss(0, 0.003, 1) / sqrt(w * l * mult)}}
.model {0}model {0}mos level=54 version=4.8 toxe=4n vth0={{{1}(0.55 + shift)}} u0={2}
.ends
"""


def sky130(template):
    return Process.of_sky130(Sky130.find(), template)


def own_process(kind="race"):
    """Writes pdk/own.toml, with the default template on its devices."""
    Path("pdk").mkdir(exist_ok=True)
    Path("pdk/own.lib").write_text(_LIBRARY)
    Path("pdk/devices.spice").write_text(
        _DEVICE.format("n", "", 0.03) + _DEVICE.format("p", "-", 0.01)
    )
    Path("pdk/neuron.spice").write_text(
        re.sub(r"sky130_fd_pr__(.)fet_01v8", r"\1ch", TEMPLATES[kind])
    )
    keys = (
        'corners = ["typical", "slow"]\nmismatch_switch = "scatter"\nsupply_v = 1.8\nscale = 1e-6'
    )
    Path("pdk/own.toml").write_text(f'library = "own.lib"\ntemplate = "neuron.spice"\n{keys}')
    return "pdk/own.toml"


def one_neuron(name, **keys):
    """A built-in circuit with a single neuron a chip, as a file."""
    keys = {"neurons": 1} | keys
    lines = [x for x in BUILT_IN[name].read_text().splitlines() if x.split()[0] not in keys]
    Path("one.toml").write_text("\n".join([*lines, *(f"{k} = {x}" for k, x in keys.items())]))
    return "one.toml"
