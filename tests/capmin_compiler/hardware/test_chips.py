"""Circuits beyond the ideal: their spike times, chips, calibration and supply energy."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import capmin_compiler
from capmin_compiler import CapminWarning, Circuit, LoweredModel, Simulator
from capmin_compiler.common.statistics import share_interval
from capmin_compiler.hardware.chip import ChipSpec
from capmin_compiler.hardware.value_tables import quantised
from capmin_compiler.hardware.variation import CurrentVariation
from capmin_compiler.simulation.population import ChipPopulation
from capmin_compiler.spice.ideal_check import measured_energies_pj
from tests.builders import small_cnn, small_cnn_data
from tests.capmin_compiler.hardware.test_circuit_model import codesigned, neuron, readout
from tests.conftest import FAST_BACKENDS, needs_program

X = small_cnn_data()["x_train"]
TRIM = {"trim": "capacitor", "trim_range": 0.5, "trim_bits": 7}
ERRORS = {"chip_current_sigma": 0.08, "cell_sigma": 0.03, "comparator_sigma_mv": 8}
ONE_CYCLE = {"method": "codesign", "drive": "direct", "charge_cycles": 15.5, "read_cycles": 1}


@pytest.fixture(scope="module")
def vgg3(demo):
    model, data = demo
    designs = {
        "paper": {},
        "direct": {"drive": "direct"},
        "co-design": {"method": "codesign", "charge_cycles": 6.5},
    }
    return {k: capmin_compiler.compile(model, data=data, **v) for k, v in designs.items()}


def test_a_chips_spike_times_follow_the_formula():
    circuit = Circuit(
        **ERRORS,
        chip_capacitance_sigma=0.1,
        chip_offset_sigma=0.05,
        neurons=6,
        parasitic_pf=0.3,
        delay_ps=120,
    )
    design = codesigned(9.5, circuit.parts)
    chip = circuit.chip(ChipSpec(4, 100))
    found = chip.spike_times(design, np.zeros(6, int)).sample(np.random.default_rng(0), 6).T / 2e9

    n, z, volts = np.arange(32.0, -1, -1), chip.own[0][:, None], chip.own[1][:, None] * 8e-3
    farads = (circuit.capacitance_for(9.5) * (1 + chip.capacitance) + 0.3) * 1e-12
    net = n + np.sqrt(n) * 0.03 * z - design.offset * (1 + chip.offset)
    expected = farads * 0.8 * -np.log(1 - (0.225 + volts) / 0.8) / (1e-4 * (1 + chip.current) * net)
    np.testing.assert_allclose(found, np.where(net > 0, expected + 120e-12, np.inf))
    assert 0 not in (chip.current, chip.capacitance, chip.offset)


def test_the_closed_form_holds_with_every_error_at_once():
    circuit = Circuit(cell_sigma=0.05, comparator_sigma_mv=6, jitter_ps=60, delay_ps=300)
    found, spread = neuron(14, "direct", circuit), CurrentVariation(0.02)
    sampled = circuit.p_map(found, replace(spread, monte_carlo=100_000))
    np.testing.assert_allclose(sampled, circuit.p_map(found, spread), atol=0.012)
    assert np.abs(sampled - Circuit().p_map(found, spread)).max() > 0.1


@pytest.mark.parametrize("drive", ["paper", "offset", "direct"])
def test_with_a_delay_the_capacitor_still_parts_the_kept_levels(drive):
    found = neuron(14, drive, Circuit(delay_ps=170, parasitic_pf=0.2))
    assert (
        readout(found, CurrentVariation()).likeliest.tolist() == np.clip(range(33), 9, 22).tolist()
    )
    smaller = Circuit(
        delay_ps=170, capacitance_pf=Circuit().capacitance_for(found.charge_cycles * 0.999)
    )
    assert len(neuron(14, drive, smaller).values) < 14


def test_the_supply_energies_of_vgg3(vgg3):
    found = {name: model.describe()["hardware"] for name, model in vgg3.items()}
    energies = [found["paper"]["baseline_supply_energy_pj"]]
    energies += [costs["supply_energy_pj"] for costs in found.values()]
    assert energies == pytest.approx([24.2, 2.06, 13.3, 3.38], rel=0.03)
    assert [costs["circuit_known"] for costs in found.values()] == [False, True, False]


@needs_program("ngspice")
@pytest.mark.parametrize("name", ["paper", "direct", "co-design"])
def test_the_supply_energy_is_the_charge_that_ngspice_draws(vgg3, name):
    design = vgg3[name].design
    found = vgg3[name].layers[1].setup
    lengths = design.circuit.read_lengths(found, vgg3[name].costs.latency_ns)
    np.testing.assert_allclose(
        measured_energies_pj(found, design.circuit, lengths),
        design.circuit.array_energies_pj(found, lengths),
        rtol=0.005,
        atol=1e-6,
    )


def test_costs_count_the_comparator_the_bank_and_shared_neurons():
    def costs(**keys):
        model = capmin_compiler.compile(small_cnn(), data=X, circuit=Circuit(**keys), **ONE_CYCLE)
        return model.describe()["hardware"]

    plain = costs()
    full = costs(comparator_uw=400, digital_pj=0.05, neuron_um2=90, neurons=8)
    assert plain["latency_ns"] == 0.5
    assert full["supply_energy_pj"] == pytest.approx(plain["supply_energy_pj"] + 0.2 + 0.05)
    assert full["area_um2"] == pytest.approx(plain["capacitance_pf"] * 500 + 90)
    assert plain["latency_per_inference_ns"] == 0.5 * (16 + 1 + 1)
    assert full["latency_per_inference_ns"] == 0.5 * (16 * 4 * 3 + 10 * 12 + 3)
    assert plain["supply_energy_per_inference_pj"] == pytest.approx(
        plain["supply_energy_pj"] * plain["sub_macs"]
    )
    assert costs(**TRIM)["capacitance_pf"] == pytest.approx(
        plain["capacitance_pf"] * (1 + 63 / 128)
    )


def test_a_low_capacitor_is_fatal_until_the_chip_is_calibrated(vgg3, demo):
    for model in (vgg3["paper"], vgg3["co-design"]):
        low = {"capacitance_pf": 0.9 * model.costs.capacitance_pf}
        assert 0.4 < Simulator(model, circuit=low).evaluate(demo[1]).accuracy < 0.65
    nominal = Simulator(model).evaluate(demo[1]).accuracy
    assert Simulator(model, circuit=low, calibrate=True).evaluate(demo[1]).accuracy > nominal - 0.01


@pytest.mark.parametrize("variation", ["read", "chip"])
@pytest.mark.parametrize("drive", ["paper", "offset"])
def test_the_same_circuit_again_gives_the_same_bits(drive, variation):
    model = capmin_compiler.compile(small_cnn(), sigma=0.05, drive=drive)
    with pytest.warns(CapminWarning, match="has no effect"):
        again = Simulator(model, "reference", circuit={"v0_v": 0.8})
    expected = Simulator(model, "reference").run(X[:20], 3, variation)
    np.testing.assert_array_equal(again.run(X[:20], 3, variation), expected)


def test_channels_that_share_a_neuron_share_its_errors_in_every_layer():
    model = capmin_compiler.compile(
        small_cnn(), drive="direct", circuit=Circuit(**ERRORS, neurons=7)
    )
    first, second, _ = (layer.neurons for layer in ChipPopulation(model).draw(0)[0][0].layers)
    assert second.assignment.ravel().tolist() == [channel % 7 for channel in range(96)]
    np.testing.assert_array_equal(first.cumulative, second.cumulative)
    assert len(np.unique(first.cumulative, axis=0)) > 3
    own = (
        ChipPopulation(model, other_circuit=Circuit(**ERRORS).parts).draw(0)[0][0].layers[1].neurons
    )
    assert own.assignment.shape == (96, 10)


@pytest.mark.parametrize("trim", ["capacitor", "reference"])
def test_trims_bring_every_neuron_back_to_the_designs_threshold(trim):
    circuit = Circuit(**ERRORS, **TRIM | {"trim": trim}, neurons=16)
    model = capmin_compiler.compile(small_cnn(), data=X, circuit=circuit, **ONE_CYCLE)
    assert all(len(layer.readout.values) == 2 for layer in model.layers)
    expected = Simulator(model, "reference", circuit=dict.fromkeys(ERRORS, 0)).run(X[:30])
    for seed in range(3):
        calibrated = Simulator(model, "reference", calibrate=True).run(X[:30], seed)
        np.testing.assert_array_equal(calibrated, expected)
    with pytest.warns(CapminWarning, match="without --calibrate"):
        assert not np.array_equal(Simulator(model, "reference").run(X[:30]), expected)


@pytest.mark.parametrize("backend", FAST_BACKENDS)
@pytest.mark.parametrize(("neurons", "jitter"), [(5, 0), (None, 20)])
def test_a_calibrated_chip_is_the_same_on_every_back_end(backend, neurons, jitter):
    circuit = Circuit(**ERRORS, **TRIM, neurons=neurons, jitter_ps=jitter)
    model = capmin_compiler.compile(small_cnn(), data=X, circuit=circuit, sigma=0.02, **ONE_CYCLE)
    found, expected = (
        Simulator(model, name, calibrate=True, batch_size=size).run(X[:5], 2, "chip")
        for name, size in ((backend, 5), ("reference", 2))
    )
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(("good", "total"), [(0, 5), (18, 20), (20, 20), (431, 500)])
def test_the_interval_is_clopper_and_pearsons(good, total):
    expected = stats.binomtest(good, total).proportion_ci()
    assert share_interval(good, total) == pytest.approx(tuple(expected), abs=1e-9)


def test_run_gives_the_yield_of_calibrated_chips(cli):
    Path("c.toml").write_text("chip_current_sigma = 0.1")
    cli.ok("compile", "model.onnx", "--method", "exact")
    run = ("run", "model.capmin.onnx", "--data", "data.npz", "--circuit", "c.toml", "--repeats", 8)
    raw, calibrated = (cli.json(*run, "--budget", 45, *more) for more in ((), ("--calibrate",)))
    assert calibrated["target_accuracy"] == pytest.approx(0.55)
    assert raw["yield"] < calibrated["yield"] == 1
    assert calibrated["yield_interval"] == pytest.approx([0.025 ** (1 / 8), 1])
    assert "with 95% confidence" in cli.ok(*run, "--budget", 45)
    assert len(set(raw["accuracies"])) > 3


def test_only_a_file_that_needs_version_2_has_it(tmp_path):
    for version, circuit in ((1, Circuit(v0_v=0.9)), (2, Circuit(**ERRORS))):
        capmin_compiler.compile(small_cnn(), circuit=circuit).save(tmp_path / "m.onnx")
        model = LoweredModel.load(tmp_path / "m.onnx")
        assert (model.describe()["format_version"], model.design.circuit) == (
            version,
            circuit.parts,
        )
        assert (b"cell_sigma" in (tmp_path / "m.onnx").read_bytes()) == (version == 2)


@pytest.mark.parametrize(
    ("keys", "options", "words"),
    [
        ("cell_sigma = 3", "", "0.05 means 5%"),
        ("neurons = 2.5", "", "whole number"),
        ("trim_bits = 6", "", "three keys"),
        ("comparator_sigma_mv = 200", "", "outside 0 to v0_v"),
        ("delay_ps = -1", "", "from 0 to"),
        ("parasitic_pf = 2", "--method codesign --charge-cycles 6", "alone gives T"),
        ("delay_ps = 600", "--method codesign --charge-cycles 6 --read-cycles 1", "alone takes"),
        ("cell_sigma = 0.1", "--mapping t.csv", "no effect"),
        ("v0_v = 1", "--read-cycles 1", "does not apply"),
        ("v0_v = 1", "--minimise energy", "Add --budget"),
        ("v0_v = 1", "--budget 1 --yield 0.9", "all chips are alike"),
        ("v0_v = 1", "--budget 1 --yield 90", "0.9 means 90%"),
    ],
)
def test_a_bad_key_or_an_idle_flag_is_refused(cli, keys, options, words):
    Path("c.toml").write_text(keys)
    arguments = ("model.onnx", "--data", "data.npz", "--circuit", "c.toml", *options.split())
    cli.fails("compile", *arguments, saying=words)


@pytest.mark.parametrize(
    "line",
    ["i_on_ua = 80e-6", "clock_ghz = 500", "delay_ps = 1e-10", "comparator_sigma_mv = 0.008"],
)
def test_a_unit_that_looks_wrong_is_named(cli, line):
    Path("c.toml").write_text(line)
    cli.ok("compile", "model.onnx", "--circuit", "c.toml")
    assert f"c.toml: the unit of {line.split()[0]}" in cli.err


@pytest.mark.usefixtures("one_figure")
def test_a_sweep_calibrates_its_chips_and_lists_the_supplys_costs(cli):
    circuit = Circuit(chip_current_sigma=0.1)
    grid = {"methods": "capmin", "levels": 20, "sigma": 0, "repeats": 2, "circuit": circuit}
    row = capmin_compiler.sweep("model.onnx", "data.npz", "s", calibrate=True, **grid)[1]
    model = capmin_compiler.compile("model.onnx", data="data.npz", levels=20, circuit=circuit)
    assert (
        row["accuracy"] == Simulator(model, calibrate=True).evaluate("data.npz", repeats=2).accuracy
    )
    for key in ("supply_energy_pj", "area_um2", "baseline_latency_per_inference_ns"):
        assert row[key] == model.describe()["hardware"][key]
    assert "No circuit is known for the paper drive" in Path("s/report.html").read_text()
    with pytest.raises(capmin_compiler.OutputError, match="differs in: calibrate"):
        capmin_compiler.sweep("model.onnx", "data.npz", "s", **grid)


def test_the_last_bits_of_a_value_do_not_change_its_table():
    values = np.array([0, 3.3, 16, 31])
    for error in (-1e-14, 1e-14):
        np.testing.assert_array_equal(quantised(values + error), quantised(values))
