"""The costs of a whole chip: its counts, its totals, and what it refuses to total."""

import csv
import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from capmin_compiler import Accelerator, LoweredModel, Readout, compile
from capmin_compiler.costs.counts import LayerCounts, sum_bits
from capmin_compiler.hardware.placement import Placement
from tests.builders import Net, gemm_layer, small_cnn, small_cnn_data

RACE = ("--circuit", "sky130-race", "--data", "data.npz")
SMALL = Accelerator(columns=8, stack=1)


@pytest.mark.parametrize(
    ("shape", "positions", "chip", "counted"),
    [
        ((64, 576), 196, SMALL, (36_864, 903_168, 213_248, 28_224)),
        ((64, 576), 196, Accelerator(), (36_864, 112_896, 0, 196)),
        ((2048, 3136), 1, SMALL, (6_422_528, 802_816, 0, 25_088)),
        ((2048, 3136), 1, Accelerator(), (6_422_528, 100_352, 0, 192)),
        ((2048, 3136), 1, Accelerator(batch=16), (6_422_528, 1_605_632, 163_840, 3_072)),
    ],
)
def test_a_batch_has_the_counts_that_zigzag_finds(shape, positions, chip, counted):
    """The expected numbers are ZigZag 3.10's for VGG3's layers, with the same order of loops."""
    placement = Placement(chip, gemm_layer(np.ones(shape), Readout.clipping(32, 0, 32)))
    found = LayerCounts.of(placement, positions, one_bit=True)
    sums = found.partial_sum_bits / sum_bits(placement, one_bit=True)
    each = (found.weight_bits_loaded, found.input_bits_read, sums, found.compute_cycles)
    assert tuple(chip.batch * count for count in each) == counted


@pytest.fixture(scope="module")
def designs():
    common = {"data": small_cnn_data(), "accelerator": "streaming"}
    return [compile(small_cnn(), circuit=name, **common) for name in ("sky130-race", "sky130")]


def random_chip(rng):
    sizes = {key: int(rng.integers(1, 40)) for key in ("columns", "stack", "batch")}
    return Accelerator(**sizes, resident=bool(rng.random() < 0.3))


@pytest.mark.parametrize("seed", range(12))
def test_parts_and_layers_sum_to_the_totals(designs, seed):
    found = designs[seed % 2].placed_on(random_chip(np.random.default_rng(seed))).describe()
    chip = found["accelerator"]
    shares = [layer["placement"] for layer in found["layers"]] + found["skipped"]
    assert sum(x["energy_pj"] for x in shares) == pytest.approx(chip["energy_per_inference_pj"])
    assert sum(x["latency_us"] for x in shares) == pytest.approx(chip["latency_us"])
    assert (chip["digital"]["sign_only"] is None) == (seed % 2 == 1)
    for design in filter(None, (chip, *chip["digital"].values())):
        parts = design["energy_breakdown_pj"].values()
        assert sum(parts) == pytest.approx(design["energy_per_inference_pj"])
        assert sum(design["area_breakdown_mm2"].values()) == pytest.approx(design["area_mm2"])
        assert design["inferences_per_s"] * design["latency_us"] == pytest.approx(1e6)
        slowed = design["low_supply_latency_us"] / design["latency_us"]
        assert slowed >= (1 if design is chip else 3)
        assert 0 < design["utilisation"] <= 1
    assert (chip["energy_breakdown_pj"]["weights"] == 0) == chip["resident"]


@pytest.mark.parametrize("seed", range(6))
def test_a_larger_batch_never_loads_more_weights(designs, seed):
    chip = random_chip(np.random.default_rng(seed))
    loads = [
        [
            x.weight_bits_loaded
            for x in designs[0].placed_on(replace(chip, batch=n)).costs.chip.counts
        ]
        for n in (1, 2, 3, 64)
    ]
    assert (np.diff(loads, axis=0) <= 0).all()


def test_vgg3_costs_what_was_estimated_by_hand(demo):
    model = LoweredModel.load(demo[0].with_name("vgg3.race.onnx"))
    estimates = {"streaming": (6126, 88, 6610, 62, 57), "resident": (411, 6.4, 735, 4.5, 218)}
    for name, estimate in estimates.items():
        chip = model.placed_on(name).costs.chip
        own = (chip.own.energy_per_inference_pj / 1e3, chip.own.latency_us)
        exact = (chip.exact.energy_per_inference_pj / 1e3, chip.exact.latency_us)
        assert (*own, *exact, chip.exact.area_mm2) == pytest.approx(estimate, rel=0.1)
    assert model.costs.chip.own.cycles == 13_568


def test_the_race_neurons_area_counts_only_its_drawn_capacitors(designs):
    circuit = designs[0].design.circuit
    drawn_um2 = 2e3 * circuit.capacitance_pf / circuit.capacitor_ff_per_um2
    assert designs[0].costs.area_um2 == pytest.approx(circuit.neuron_um2 + drawn_um2)


def test_sparse_spikes_cost_less_and_their_rate_is_reported():
    net = Net()
    model = net.model(net.MatMul(net.input("n", 128), net.signs(128, 16)))
    chips = {}
    for rate in (0.03, 0.6):
        spikes = (np.random.default_rng(0).random((300, 128)) < rate).astype(np.float32)
        options = {"circuit": "sky130-race", "accelerator": "resident", "binary_input": True}
        found = compile(model, data=spikes, **options).describe()
        assert found["layers"][0]["input_density"] == pytest.approx(rate, rel=0.1)
        chips[rate] = found["accelerator"]["energy_breakdown_pj"]
    assert chips[0.03]["rows"] < 0.5 * chips[0.6]["rows"]
    assert chips[0.03]["neurons"] < 0.8 * chips[0.6]["neurons"]


def with_first_layer(first):
    net = Net()
    hidden = net.bipolar(first(net, net.input("n", 16)))
    model = net.model(net.MatMul(hidden, net.signs(32, 4)))
    return compile(model, circuit="sky130", accelerator="streaming")


@pytest.mark.parametrize("bits", [2, 4, 6])
def test_a_digital_layer_is_priced_at_its_own_widths(bits):
    top = 2.0**bits - 1

    def quantised(net, x):
        x = net.Div(net.Round(net.Mul(net.Clip(x, 0.0, 1.0), top)), top)
        return net.MatMul(x, 0.25 * net.rng.integers(-4, 4, (16, 32)))

    (layer,) = with_first_layer(quantised).describe()["skipped"]
    (plain,) = with_first_layer(lambda net, x: net.MatMul(x, net.normal(16, 32))).describe()[
        "skipped"
    ]
    own, full = (x["energy_breakdown_pj"]["digital_layers"] for x in (layer, plain))
    assert own / full == pytest.approx(bits * 3 / (8 * 8))
    assert layer["latency_us"] > 0


def test_a_recurrent_layer_is_priced():
    def recurrent(net, x):
        steps = net.Transpose(net.Reshape(x, [0, 4, 4]), perm=[1, 0, 2])
        _, last = net.GRU(
            steps, net.normal(1, 96, 4), net.normal(1, 96, 32), hidden_size=32, outputs=2
        )
        return net.Squeeze(last, [0])

    (layer,) = with_first_layer(recurrent).describe()["skipped"]
    assert layer["work"]["macs"] == 4 * 96 * (4 + 32)


def test_a_layer_that_cannot_be_counted_is_named_instead_of_a_total():
    def bilinear(net, x):
        return net.Einsum(x, x, net.normal(16, 16, 32), equation="ni,nj,ijk->nk", name="mixer")

    chip = with_first_layer(bilinear).describe()["accelerator"]
    assert chip["energy_per_inference_pj"] is chip["digital"]["exact"]["area_mm2"] is None
    assert "the Einsum 'mixer'" in chip["no_total_because"]


def test_a_circuit_without_logic_gives_counts_and_says_why_there_is_no_total(cli):
    found = cli.json("compile", "model.onnx", "--accelerator", "streaming", "-o", "m.onnx")
    assert found["layers"][1]["placement"]["weight_bits_loaded"] == 96 * 320
    assert "no total, because the circuit lacks" in cli.ok("inspect", "m.onnx", "--html", "m.html")


def test_the_reports_name_the_chip_and_its_unused_neurons(cli):
    Path("wide.toml").write_text("columns = 200\nstack = 10")
    said = cli.ok("compile", "model.onnx", *RACE, "--accelerator", "wide.toml", "-o", "m.onnx")
    assert "On a streaming chip of 200 columns of 10 arrays" in said
    assert "1,040 of the chip's 2,000 neurons are never used" in said
    assert "sign-only logic" in cli.ok("inspect", "m.onnx", "--html", "m.html")
    assert Path("m.html").read_text().count("weights on the chip") == 3
    assert cli.json("inspect", "m.onnx")["accelerator"]["columns"] == 200
    assert cli.json("inspect", "m.onnx", "--accelerator", "resident")["accelerator"]["resident"]
    cli.fails(
        "compile", "model.onnx", "--accelerator", "wide.toml", "-o", "wide.toml", saying="input"
    )


def test_the_printed_parts_of_the_area_add_up_to_the_chips(cli):
    said = cli.ok("compile", "model.onnx", *RACE, "--accelerator", "streaming", "-o", "m.onnx")
    table = said.partition("The area of that chip, by part")[2].partition("\n\n")[0]
    parts = np.array([re.findall(r"(\S+) mm²", x) for x in table.splitlines()[3:]], float)
    chip = cli.json("inspect", "m.onnx")["accelerator"]
    areas = [x["area_mm2"] for x in (chip, chip["digital"]["exact"], chip["digital"]["sign_only"])]
    np.testing.assert_allclose(parts.sum(axis=0), areas, rtol=0.01)


def test_a_design_that_loses_to_logic_says_so(cli):
    said = cli.ok("compile", "model.onnx", "--circuit", "sky130", "--accelerator", "resident")
    assert "Digital logic wins." in said


def test_a_search_and_a_sweep_rank_designs_by_the_whole_chip(cli, designs):
    costs = designs[1].costs
    assert costs.fullest_energy_pj == costs.chip.own.energy_per_inference_pj
    assert costs.fullest_energy_pj > costs.whole.total_energy_per_inference_pj
    Path("quiet.toml").write_text('base = "sky130"\nchip_current_sigma = 0')
    sweep = ("sweep", "model.onnx", "--data", "data.npz", "--circuit", "quiet.toml", "--out", "s")
    sweep += ("--methods", "capmin", "--levels", "32,30", "--sigma", 0, "--budget", 100)
    assert "least energy on the whole chip" in cli.ok(
        *sweep, "--accelerator", "resident", "--repeats", 1
    )
    results = json.loads(Path("s/results.json").read_text())
    assert "--accelerator resident" in results["recommended"]["command"]
    rows = list(csv.DictReader(Path("s/results.csv").read_text().splitlines()))
    energy = results["points"][2]["accelerator"]["energy_per_inference_pj"]
    assert float(rows[2]["chip_energy_per_inference_pj"]) == energy
    assert cli.json(*sweep, "--accelerator", "resident", "--repeats", 1) == results
    cli.fails(
        *sweep, "--accelerator", "streaming", "--repeats", 1, saying="differs in: accelerator"
    )


@pytest.mark.parametrize(
    ("text", "saying"),
    [
        ("colums = 8", "columns"),
        ("columns = 0", "columns"),
        ("stack = 2.5", "stack"),
        ("resident = 1", "true or false"),
        ("sram_read_pj = -1", "sram_read_pj"),
        ("batch = 8 images", "not valid TOML"),
        ("", "sets nothing"),
    ],
)
def test_a_bad_accelerator_file_gets_one_error(cli, text, saying):
    Path("chip.toml").write_text(text)
    cli.fails("compile", "model.onnx", "--accelerator", "chip.toml", saying=["chip.toml", saying])


def test_a_misspelt_accelerator_gets_a_suggestion(cli):
    cli.fails("compile", "model.onnx", "--accelerator", "residnet", saying="resident")


def test_each_group_of_a_convolution_reads_its_own_inputs():
    net = Net()
    model = net.model(net.Conv(net.Sign(net.input("n", 6, 5, 5)), net.signs(6, 1, 3, 3), group=6))
    for name in ("streaming", "resident"):
        (layer,) = compile(model, accelerator=name).describe()["layers"]
        assert layer["placement"]["input_bits_read"] == 6 * 9 * 9


def test_the_steps_of_a_digital_layer_share_its_weights():
    def three_steps(net, x):
        weights = net.normal(16, 32)
        return net.Sum(*(net.MatMul(net.Add(x, float(step)), weights) for step in (1, 2, 3)))

    steps = with_first_layer(three_steps).costs.chip.own
    once = with_first_layer(lambda net, x: net.MatMul(x, net.normal(16, 32))).costs.chip.own
    assert steps.area_mm2 == once.area_mm2
    energies = [x.energy_breakdown_pj.digital_layers for x in (steps, once)]
    assert energies[0] == pytest.approx(3 * energies[1])
