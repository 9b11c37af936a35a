"""Users' own models and templates, and SKY130 wherever it is installed."""

import json
import shutil
from pathlib import Path

import pytest

from capmin_compiler import Circuit
from capmin_compiler.hardware.circuit import built_in
from capmin_compiler.hardware.variation import NOMINAL
from capmin_compiler.spice.process import Process
from capmin_compiler.spice.reads import Pattern
from capmin_compiler.spice.session import NgspiceSession
from capmin_compiler.spice.simulated_neuron import SimulatedNeuron
from capmin_compiler.spice.sky130 import INSTALL, Sky130
from capmin_compiler.spice.testbench import SimulationPool
from capmin_compiler.spice.testbenches import race
from tests.capmin_compiler.spice.transistors import (
    MARKS,
    SPICE,
    TEMPLATES,
    one_neuron,
    own_process,
    sky130,
)
from tests.conftest import ROOT

pytestmark = MARKS

SMALL = ("compile", "model.onnx", "--data", "data.npz", "--array-size", 8, "-o", "m.onnx")


def test_a_users_process_is_fitted_and_its_chips_resume(cli, monkeypatch):
    monkeypatch.setenv("DISPLAY", ":97")
    monkeypatch.delenv("HOME")
    monkeypatch.setattr(race, "MISMATCHED_NEURONS", 2)
    pdk = ("--pdk", own_process())
    cli.ok(
        "characterise",
        *pdk,
        "--circuit",
        one_neuron("sky130-race"),
        "--array-size",
        8,
        "-o",
        "c.toml",
    )
    assert Circuit.load("c.toml").xnor_pj is None
    cli.ok(*SMALL, "--circuit", "c.toml", "--method", "codesign")
    found = cli.json(*SPICE, *pdk, "--chips", 2)
    assert found["corners"] == ["typical", "slow"]
    assert found["supply_energies_pj"][0] == pytest.approx(found["model_supply_energy_pj"], rel=0.1)
    assert found["baseline_supply_energy_pj"] is None

    monkeypatch.delattr(NgspiceSession, "transient")
    assert cli.json(*SPICE, *pdk, "--chips", 2) | {"seconds": 0} == found | {"seconds": 0}
    cli.ok(*SMALL, "--circuit", "c.toml", "--method", "codesign", "--no-alternate")
    shutil.copy(ROOT / "tests/fixtures/48d5929/neuron.json", "out/chip-0/neuron-0.json")
    assert "no silicon was made" in cli.ok(*SPICE, *pdk, "--chips", 2)
    assert "neurons of version 1" in cli.err
    cli.fails(*SPICE, *pdk, "--seed", 1, saying="another template, seed or model files")
    devices = Path("pdk/devices.spice")
    devices.write_text(devices.read_text().replace("0.55", "0.56"))
    cli.fails(*SPICE, *pdk, saying="another template, seed or model files")


def test_a_short_reset_and_models_without_mismatch_are_told(cli):
    pdk = ("--pdk", own_process(), "--chips", 1)
    cli.ok(*SMALL, "--circuit", one_neuron("sky130-race", reset_ns=0.07), "--method", "codesign")
    template = Path("pdk/neuron.spice")
    template.write_text(template.read_text().replace("reset 0 small_n n=4", "reset 0 long_n"))
    assert cli.json(*SPICE, *pdk)["residue_mv"] > 10
    assert "Raise reset_ns" in cli.err
    Path("pdk/own.toml").write_text(Path("pdk/own.toml").read_text().replace("scatter", "other"))
    Path("pdk/devices.spice").write_text(".param scatter=0" + Path("pdk/devices.spice").read_text())
    assert cli(*SPICE, *pdk, "-o", "again") == 1
    assert "the same neuron for two seeds" in cli.err


def test_sky130_is_found_from_every_level_of_open_pdks(tmp_path):
    wheel, top = Sky130.find(), tmp_path / "volare/sky130/versions/abc/sky130A"
    devices, models = top / "libs.ref/sky130_fd_pr/spice", top / "libs.tech/ngspice"
    devices.mkdir(parents=True)
    shutil.copytree(wheel.models / "parameters", models / "parameters")
    for path in wheel.devices.glob("?fet_01v8/*.spice"):
        (devices / path.name).symlink_to(path)
    expected = wheel.library("ss", TEMPLATES["race"])
    for root in (tmp_path, top.parent, top, devices.parent, devices, models, models.parent):
        assert Sky130.find(root).devices == devices
    assert Sky130.find(tmp_path).library("ss", TEMPLATES["race"]) == expected


def test_a_template_may_have_fingers_indents_and_mim_capacitors(tmp_path):
    mim = "  Xmim mem 0 sky130_fd_pr__cap_mim_m3_1 w=5 l=5\n\tX0 mem reset"
    text = (
        TEMPLATES["race"].replace("X0 mem reset", mim).replace("w=3.0 l=0.25", "w=6.0 nf=2 l=0.25")
    )
    (tmp_path / "mine.spice").write_text(text.replace("\n.", "\n  ."))
    own = Process.open("sky130", None, tmp_path / "mine.spice", Path(), race.RaceTestbench.parts)
    volts = []
    for name, process in (("own", own), ("default", sky130(TEMPLATES["race"]))):
        stimulus = race.RaceTestbench(
            built_in("sky130-race"), 4, SimulationPool(process, tmp_path)
        ).stimulus()
        with SimulatedNeuron(tmp_path / name / "n", process, "tt", None) as neuron:
            volts.append(neuron.reads(stimulus, NOMINAL, [Pattern(1)])[0].details[0])
    assert 0.3 * volts[1] < volts[0] < 0.8 * volts[1]


def test_stored_reads_of_version_2_are_not_simulated_again(tmp_path):
    stored = ROOT / "tests/fixtures/neuron-v2.reads.json"
    shutil.copy(stored, tmp_path / "n.reads.json")
    process = Process("none", 1.8, ("tt",), "switch", 1.0, "", str)
    stimulus = race._Stimulus(4, 1.8, 0.55, 0.01, 1.0, 2.5, 1.5)
    (read,) = SimulatedNeuron(tmp_path / "n", process, "tt", 7).reads(
        stimulus, NOMINAL, [Pattern(1)]
    )
    assert list(read.energies_pj) == json.loads(stored.read_text())["reads"][1][1]["energies_pj"]


def test_what_cannot_be_simulated_is_refused(cli):
    spice = (*SPICE, "--pdk", "sky130")
    cli.ok("compile", "model.onnx", "-o", "m.onnx")
    cli.fails(*spice, saying="no circuit is known for the paper drive")
    cli.ok("compile", "model.onnx", "--circuit", "sky130", "--drive", "direct", "-o", "m.onnx")
    cli.fails(*spice, "--pdk-root", ".", saying=INSTALL)
    cli.fails(*spice, "--samples", 5, saying="--samples has no effect")
    cli.fails(*spice, "--supply", 95, saying="0.95 is 5% low")
    cli.fails("spice", "m.onnx", "--chips", 5, saying="--chips has no effect")
    for text, words in (
        (TEMPLATES["threshold"] + ".control\necho ran\n.endc\n", "Keep only subcircuits"),
        (TEMPLATES["race"], "lacks the subcircuits"),
    ):
        Path("mine.spice").write_text(text)
        cli.fails(*spice, "--template", "mine.spice", saying=["mine.spice", words])
    text = Path(own_process("threshold")).read_text()
    for old, new, words in (
        ("supply_v = 1.8", "", "lacks a key"),
        ('"slow"', '"fast"', "no section `.lib fast`"),
        ("own.lib", "lost.lib", "lost.lib"),
        ("1.8", "1800", "Give it in volts"),
    ):
        Path("pdk/own.toml").write_text(text.replace(old, new))
        cli.fails(*SPICE, "--pdk", "pdk/own.toml", saying=words)
