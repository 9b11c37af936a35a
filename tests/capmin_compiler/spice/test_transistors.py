"""The built-in neurons and the standard cells on SKY130's transistors, in ngspice."""

import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from capmin_compiler import BackendError
from capmin_compiler.hardware.circuit import built_in
from capmin_compiler.hardware.neuron_circuit import ActiveShares
from capmin_compiler.hardware.neuron_setup import FixedSetup
from capmin_compiler.hardware.variation import NOMINAL, Condition
from capmin_compiler.spice import logic_tile, session
from capmin_compiler.spice.reads import Pattern
from capmin_compiler.spice.simulated_neuron import SimulatedNeuron
from capmin_compiler.spice.testbench import SimulationPool
from capmin_compiler.spice.testbenches.race import RaceTestbench
from capmin_compiler.spice.testbenches.threshold import ThresholdTestbench
from tests.capmin_compiler.spice.transistors import MARKS, SPICE, TEMPLATES, one_neuron, sky130

pytestmark = MARKS

ONE_CYCLE = ("--method", "codesign", "--charge-cycles", 11.8, "--read-cycles", 1)


def threshold(folder, circuit=None, size=32, corner="tt", template=TEMPLATES["threshold"]):
    process = sky130(template)
    testbench = ThresholdTestbench(
        circuit or built_in("sky130"), size, SimulationPool(process, folder)
    )
    return testbench, SimulatedNeuron(folder / "n", process, corner, None)


def test_the_built_in_circuit_is_the_fit_of_its_transistors(tmp_path):
    testbench, neuron = threshold(tmp_path)
    with neuron:
        fitted, errors = testbench.fit_corner(neuron)
    assert errors["crossing_error"] < 0.03
    assert errors["energy_error"] < 0.1
    for key in ("i_on_ua", "delay_ps", "comparator_uw", "reset_pj", "row_pj"):
        assert getattr(fitted, key) == pytest.approx(getattr(testbench.circuit, key), rel=0.02)


def test_the_reset_empties_a_slow_hot_membrane_and_a_short_one_does_not(tmp_path):
    testbench, neuron = threshold(tmp_path, corner="fs")
    stimulus, hot = testbench._stimulus(2.16, 0.5), Condition(85.0, 0.9)
    with neuron:
        (read,), (hasty,) = (
            neuron.reads(x, hot, [Pattern(16)]) for x in (stimulus, replace(stimulus, reset_ns=0.1))
        )
    assert read.residue_mv < 10 < hasty.residue_mv


@pytest.mark.parametrize("trim", ["reference", "capacitor"])
def test_a_trim_heat_and_a_low_supply_move_the_spike(tmp_path, trim):
    circuit = replace(built_in("sky130"), trim=trim, trim_range=0.3, trim_bits=3)
    testbench, neuron = threshold(tmp_path, circuit, size=8)

    def read(step=0, condition=NOMINAL, cells=(4, 0)):
        return neuron.reads(testbench._stimulus(0.6, 1.0, step), condition, [Pattern(*cells)])[0]

    with neuron:
        assert read(-3).spike_ns < 0.9 * read().spike_ns < 0.82 * read(3).spike_ns
        if trim == "reference":
            (nominal,) = read().details
            for condition in (Condition(85.0, 1.0), Condition(27.0, 0.95)):
                assert 1.02 * nominal < read(0, condition).details[0] < 1.4 * nominal
            assert read(cells=(2, 4)).details[0] == pytest.approx(nominal, rel=0.03)


def test_a_calibrated_chip_scores_as_the_model_predicts_until_its_supply_drops(cli, demo):
    circuit = one_neuron("sky130", trim_bits=5, trim_range=0.4)
    data = ("--data", demo[1], "--limit", 500, "--supply", "1,0.95")
    cli.ok(
        "compile",
        demo[0],
        *data[:2],
        "--circuit",
        circuit,
        *ONE_CYCLE,
        "--alternate",
        "-o",
        "m.onnx",
    )
    found = cli.json(*SPICE[:2], *SPICE[4:], *data, "--pdk", "sky130", "--chips", 1)
    predicted = cli.json("run", "m.onnx", *data, "--calibrate")
    (nominal, low), (expected, _) = (
        [x["accuracies"][0] for x in one["conditions"]] for one in (found, predicted)
    )
    assert nominal == pytest.approx(expected, abs=0.03)
    assert found["accuracies"] == [low]
    assert max(low, predicted["accuracy"]) < nominal - 0.03
    energy = found["conditions"][0]["supply_energies_pj"][0]
    assert energy == pytest.approx(found["model_supply_energy_pj"], rel=0.1)
    assert found["residue_mv"] < 10
    assert found["baseline_supply_energy_pj"] > 10 * energy
    assert Path("out/chip-0/spike-times-0.csv").read_text().startswith("sample,level,")


def test_the_race_neuron_reads_the_sign_of_s_within_its_energy_and_capacitance(tmp_path):
    circuit, process = built_in("sky130-race"), sky130(TEMPLATES["race"])
    stimulus = RaceTestbench(circuit, 32, SimulationPool(process, tmp_path)).stimulus()
    patterns = [Pattern(15), Pattern(10, idle=11), Pattern(11, idle=11)]
    for corner, condition in (("ss", Condition(-20.0, 0.9)), ("tt", NOMINAL)):
        with SimulatedNeuron(tmp_path / corner, process, corner, None) as neuron:
            reads = neuron.reads(stimulus, condition, patterns)
        assert [read.spike_ns is None for read in reads] == [True, True, False]
        assert max(read.residue_mv for read in reads) < 10
    modelled = circuit.energies_pj(FixedSetup(32, (0.0, 0.0)), 0, ActiveShares()).values()
    expected = sum(np.broadcast_to(part, 33)[17] for part in modelled)
    assert sum(reads[0].energies_pj) == pytest.approx(expected, rel=0.03)
    assert expected < 0.4
    assert circuit.sizing((), 32).capacitance_pf < 0.5


def test_a_fast_latch_decides_a_near_tie(tmp_path):
    """With the usual steps alone, this neuron's latch hangs at its balance."""
    process = sky130(TEMPLATES["race"])
    stimulus = RaceTestbench(
        built_in("sky130-race"), 32, SimulationPool(process, tmp_path)
    ).stimulus()
    seed = int(np.random.default_rng([0, 2, 5]).integers(2**30))
    with SimulatedNeuron(tmp_path / "fast", process, "ff", seed) as neuron:
        (read,) = neuron.reads(stimulus, Condition(85, 1.1), [Pattern(16)])
    assert read.details[3] > 0.9
    assert sum(read.energies_pj) < 0.45


def test_a_tile_of_standard_cells_is_checked_for_its_sums(tmp_path):
    pool = SimulationPool(logic_tile.standard_cells(sky130("")), tmp_path)
    tile = logic_tile.LogicTile(4, 3, cycles=2)
    found, circuit = logic_tile.simulate(tile, pool), built_in("sky130")
    expected = circuit.tree_pj(4, 0.5) + circuit.accumulator_pj(2, 3)
    assert found.total_pj.mean() == pytest.approx(expected, rel=0.4)
    with pytest.raises(BackendError, match="add wrongly"):
        logic_tile.simulate(replace(tile, period_ns=0.3), pool)


def test_the_kept_netlist_repeats_its_reads(tmp_path):
    testbench, neuron = threshold(tmp_path, size=4)
    with neuron:
        for mismatches in (1, 2):
            neuron.reads(testbench._stimulus(0.3, 0.5), NOMINAL, [Pattern(mismatches)])
    command = ["ngspice", "-b", "-D", "ngbehavior=hsa", next(tmp_path.glob("n-*.cir"))]
    again = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert again.stdout.count("No. of Data Rows") == 2


def test_a_transient_that_fails_is_an_error_that_keeps_its_netlist(tmp_path, monkeypatch):
    shorted = TEMPLATES["threshold"].replace("Xa1 supply", "Vshort supply 0 0\nXa1 supply")
    for name, template, seconds in (
        ("short", shorted, 120),
        ("slow", TEMPLATES["threshold"], 0.01),
    ):
        monkeypatch.setattr(session, "SECONDS_PER_TRANSIENT", seconds)
        testbench, neuron = threshold(tmp_path / name, size=4, template=template)
        with pytest.raises(BackendError, match=rf"kept as .*{name}.*\.cir"), neuron:
            neuron.reads(testbench._stimulus(0.3, 0.5), NOMINAL, [Pattern(2)])
        assert "\ntran " in next((tmp_path / name).glob("*.cir")).read_text()
