"""The energy of a whole inference and of its digital design, derived by hand."""

from pathlib import Path

import numpy as np
import pytest

from capmin_compiler import LoweredModel
from tests.builders import Net, save

LOGIC = """
xnor_pj = 0.01
adder_pj = 0.03
flip_flop_pj = 0.02
toggle_pj = 0.04
activity_exponent = 0.5
low_supply_v = 1.2
low_supply_share = 0.4
adder_ps = 200
xnor_um2 = 9
adder_um2 = 20
"""
GATES = "reset_pj = 0.011\nrow_pj = 0.002\nclock_pj = 0.013\nneurons = 2"
RACE = 'kind = "race"\ncomparator_pj = 0.07\nv0_v = 0.5\ni_on_ua = 25\npulse_ps = 200'
COMPILE = ("compile", "tiny.onnx", "--array-size", 8, "--data", "x.npz", "--circuit", "c.toml")


@pytest.fixture
def tiny(cli):
    """A digital layer of 4 x 24 binary weights, and 3 channels of 3 tiles: 9 reads.

    The input's four columns become six signs each. One of them differs in half of the samples.
    """
    net = Net()
    spread = np.where(np.repeat(np.eye(4), 6, axis=1), 1.0, 0.0)
    hidden = net.Sign(net.MatMul(net.input("n", 4), spread))
    save(net.model(net.MatMul(hidden, net.signs(24, 3))), "tiny.onnx")
    x = np.tile(np.float32([[1, 1, -1, 1], [-1, 1, -1, 1]]), (32, 1))
    np.savez("x.npz", x_train=x, x_test=x)
    return cli


def test_every_part_of_a_one_bit_design_and_of_the_digital_one(tiny):
    Path("c.toml").write_text(f"{RACE}\n{GATES}{LOGIC}")
    described = tiny.json(*COMPILE, "--method", "codesign")
    found, levels = described["hardware"], np.arange(9)
    volts = 0.5 * (1 - np.exp(-levels * 25e-6 * 200e-12 / 0.5 / 0.2e-12))
    charge = np.array(described["layers"][0]["histogram"]) @ (0.2 * (volts + volts[::-1]))
    digital = 4 * 24 * 8 * (0.01 / 2 + 0.03)
    expected = {
        "array": 9 * 0.5 * charge,
        "comparator": 9 * 0.07,
        "reset": 9 * 0.011,
        "rows": 9 * 8 * 0.002,
        "clocks": 9 * 0.013,
        "sums": 9 * (0.01 + 0.02 + 0.04) + 3 * 2 * 0.03,  # a gate, half a count; 2-bit thresholds
        "digital_layers": digital,
    }
    assert found["energy_breakdown_pj"] == pytest.approx(expected)
    assert found["total_energy_per_inference_pj"] == pytest.approx(total := sum(expected.values()))
    logic = expected["sums"] + digital
    assert found["low_supply_total_energy_per_inference_pj"] == pytest.approx(total - 0.6 * logic)
    assert found["supply_energy_per_inference_pj"] == pytest.approx(total - logic)

    activity = LoweredModel.load("tiny.capmin.onnx").layers[0].activity
    assert activity == pytest.approx(1 / 8, abs=0.03)
    tree = 8 * activity * 0.01 + 4 * 0.03 * (2 * activity) ** 0.5
    tile = tree + (4 * 0.03 + 5 * 0.02 + 2.5 * 0.04) + 5 * 0.03 / 3  # 3 bits into 5
    assert found["digital_tile_energy_pj"] == pytest.approx(tile)
    assert found["digital_total_energy_per_inference_pj"] == pytest.approx(9 * tile + digital)
    assert found["digital_low_supply_tile_energy_pj"] == pytest.approx(0.4 * tile)
    assert found["digital_area_um2"] == 8 * 9 + 4 * 20
    assert found["digital_latency_per_inference_ns"] == pytest.approx((3 + 5) * 0.2 * 3 * 2)


@pytest.mark.usefixtures("one_figure")
def test_a_timed_read_pays_for_its_counter_and_loses_to_logic(tiny):
    Path("c.toml").write_text(f'{GATES}{LOGIC}trim = "reference"\ntrim_range = 0.2\ntrim_bits = 3')
    described = tiny.json(*COMPILE, "--clip", "2:5", "--drive", "direct")
    cycles = described["layers"][0]["spike_cycles"][5]
    width = cycles.bit_length()
    counter = 2 * cycles * 0.06 / 2 + width * 0.04
    read = counter + (width + 2) * 0.01 + (3 * 0.03 + 4 * 0.02 + 2 * 0.04)  # 2 bits into 4
    sums = 9 * read + 3 * 4 * 0.03 + 2 * 3 * 0.04
    assert described["hardware"]["energy_breakdown_pj"]["sums"] == pytest.approx(sums)

    found = described["hardware"]
    assert found["tile_energy_pj"] < found["baseline_tile_energy_pj"] < 10 * found["tile_energy_pj"]

    Path("c.toml").write_text(f"comparator_uw = 5000{LOGIC}")
    lost = "No design within the budget beats exact logic."
    assert lost in tiny.ok(*COMPILE, "--budget", 100, "--minimise", "energy", "--measure", "r2")
    assert "exact logic" in tiny.out.partition("The computation alone")[2].splitlines()[1]
    grid = ("--methods", "capmin", "--levels", 32, "--sigma", 0, "--out", "study")
    study = tiny.json("sweep", "model.onnx", "--data", "data.npz", "--circuit", "c.toml", *grid)
    assert study["recommended"]["summary"].startswith(lost)


def test_without_constants_or_sizes_there_is_null_and_one_line(tiny):
    Path("c.toml").write_text(GATES)
    found = tiny.json(*COMPILE)["hardware"]
    assert {x for key, x in found.items() if "total" in key or "digital_" in key} == {None}
    assert tiny.ok(*COMPILE).count("digital logic") == 1
    Path("c.toml").write_text("adder_pj = 0.03")
    tiny.fails(*COMPILE, saying="Add xnor_pj, flip_flop_pj, toggle_pj")

    net = Net()
    hidden = net.Sign(net.Conv(net.input("n", 2, "width"), net.normal(8, 2, 3)))
    save(net.model(net.Conv(hidden, net.signs(3, 8, 3))), "free.onnx")
    Path("c.toml").write_text(LOGIC)
    found = tiny.json("compile", "free.onnx", "--circuit", "c.toml")["hardware"]
    assert found["total_energy_per_inference_pj"] is None
    assert found["digital_tile_energy_pj"] > 0
