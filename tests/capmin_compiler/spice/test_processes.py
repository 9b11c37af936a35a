"""Users' own models and templates, and SKY130 wherever it is installed."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks import reads
from capmin_compiler import CapminWarning, Circuit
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
    assert cli(*SPICE[:4], *pdk, "-o", "again") == 1
    assert "the same neuron for two seeds" in cli.err


@pytest.mark.parametrize("manager", ["volare", "ciel"])
def test_sky130_is_found_from_every_level_of_open_pdks(tmp_path, manager):
    wheel, top = Sky130.find(), tmp_path / manager / "sky130/versions/abc/sky130A"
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


def test_stored_reads_of_version_2_are_set_aside_whole(tmp_path):
    stored = ROOT / "tests/fixtures/neuron-v2.reads.json"
    shutil.copy(stored, tmp_path / "n.reads.json")
    process = Process("none", 1.8, ("tt",), "switch", 1.0, "", str)
    with pytest.warns(CapminWarning, match="version 2"):
        SimulatedNeuron(tmp_path / "n", process, "tt", 7)
    assert (tmp_path / "n.reads.v2.json").read_bytes() == stored.read_bytes()


def test_a_library_may_have_comments_and_its_own_scale(cli):
    pdk = ("--pdk", own_process(), "--chips", 1)
    cli.ok(*SMALL, "--circuit", one_neuron("sky130-race"))
    expected = cli.json(*SPICE, *pdk)["supply_energies_pj"]
    library = Path("pdk/own.lib")
    header = ".lib typical $ as it comes\n*###\n.option scale=1e-6"
    library.write_text(library.read_text().replace(".lib typical", header))
    process = Path("pdk/own.toml")
    process.write_text(process.read_text().replace("scale = 1e-6", "scale = 1e-3"))
    cli.fails(*SPICE, *pdk, saying="sets scale=1e-6 itself")
    process.write_text(process.read_text().replace("scale = 1e-3", ""))
    shutil.rmtree("out")
    assert cli.json(*SPICE, *pdk)["supply_energies_pj"] == expected


def test_ngspices_own_words_are_shown_and_osdi_is_refused_by_name(cli, monkeypatch):
    pdk = ("--pdk", own_process(), "--chips", 1)
    cli.ok(*SMALL, "--circuit", one_neuron("sky130-race"))
    devices = Path("pdk/devices.spice")
    text = devices.read_text()
    devices.write_text(text.replace("0.55 + shift", "0.55 + forgotten"))
    assert cli(*SPICE, *pdk) == 1
    assert "forgotten" in cli.err
    devices.write_text(f"{text}.subckt psp d g s b\nNpsp d g s b psp_model\n.ends\n")
    cli.fails(*SPICE, *pdk, saying="OSDI")
    devices.write_text(text)
    Path("ngspice").write_text("#!/bin/sh\necho 'libXaw.so.7 is missing' >&2; exit 127")
    Path("ngspice").chmod(0o755)
    monkeypatch.setenv("PATH", str(Path.cwd()))
    shutil.rmtree("out")
    assert cli(*SPICE, *pdk) == 1
    assert "libXaw.so.7 is missing" in cli.err


def test_two_commands_without_a_terminal_can_share_a_folder(cli):
    pdk = ("--pdk", own_process(), "--chips", 1, "--json")
    cli.ok(*SMALL, "--circuit", one_neuron("sky130-race"))
    command = [sys.executable, "-m", "capmin_compiler", *map(str, (*SPICE, *pdk))]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "start_new_session": True}
    both = [subprocess.Popen(command, **pipes) for _ in range(2)]
    first, second = (json.loads(one.communicate()[0])["accuracy"] for one in both)
    assert first == second


@pytest.mark.parametrize("columns", reads.COLUMNS)
def test_the_models_read_takes_what_it_does_in_ngspice_with_drivers(columns, tmp_path):
    simulated = reads.in_ngspice(columns, (32, 4), tmp_path)
    modelled = [reads.in_the_model(columns, active) for active in (32, 4)]
    assert modelled == pytest.approx(simulated, rel=0.15)


def test_the_race_bench_has_converged(tmp_path):
    process = sky130(TEMPLATES["race"])
    bench = race.RaceTestbench(built_in("sky130-race"), 8, SimulationPool(process, tmp_path))
    stimulus = bench.stimulus()
    products = np.array([Pattern(count).products(8, 0) for count in (8, 3)])
    session = NgspiceSession(tmp_path / "n.cir", process, "tt", None, stimulus.wiring())
    usual = stimulus.reads(session, products, NOMINAL)[1]
    fine = stimulus.reads_in_steps(session, products, NOMINAL, 0.01)[1]
    assert usual.details[:3] == pytest.approx(fine.details[:3], rel=0.03)
    assert usual.on_chip_pj == pytest.approx(fine.on_chip_pj, rel=0.03)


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
