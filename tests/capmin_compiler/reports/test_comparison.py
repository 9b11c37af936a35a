from pathlib import Path

import numpy as np
import pytest

import capmin_compiler
from capmin_compiler import OptionError, Readout, Simulator
from tests.builders import small_cnn, small_cnn_data

TABLE = np.clip(np.arange(33) // 2 * 2, 10, 24)
COST = {"energy_pj": 0.4, "latency_ns": 5.0, "area_um2": 300.0}
DATA = ("--data", "data.npz")


def write_adc():
    Path("adc.csv").write_text("".join(f"{value}\n" for value in TABLE))
    costs = "".join(f"{key} = {value}\n" for key, value in COST.items())
    Path("adc.toml").write_text(f'kind = "readout"\ntable = "adc.csv"\n{costs}')


def test_a_readout_with_a_cost_computes_what_it_does_without_one_and_is_priced(cli):
    write_adc()
    options = {"alternate": True, "accelerator": "resident"}
    plain, priced = (
        capmin_compiler.compile(small_cnn(), mapping=Readout.from_table(TABLE, **cost), **options)
        for cost in ({}, COST)
    )
    x = small_cnn_data()["x_test"]
    np.testing.assert_array_equal(Simulator(priced).run(x), Simulator(plain).run(x))
    found = priced.describe()
    reads = found["hardware"]["sub_macs"]
    assert found["accelerator"]["energy_breakdown_pj"]["neurons"] == pytest.approx(0.4 * reads)
    assert (found["hardware"]["latency_ns"], found["hardware"]["area_um2"]) == (5, 300)
    flags = ("--circuit", "adc.toml", "--alternate", "--accelerator", "resident")
    assert cli.json("compile", "model.onnx", *flags)["accelerator"] == found["accelerator"]
    assert cli.json("inspect", "model.capmin.onnx")["accelerator"] == found["accelerator"]


def test_a_cost_must_be_whole():
    with pytest.raises(OptionError, match="Add latency_ns, area_um2"):
        capmin_compiler.compile(small_cnn(), mapping=Readout.from_table(TABLE, energy_pj=1))


def test_a_readout_of_ones_own_is_swept_and_retrained_with_its_values_kept(cli, one_figure):
    write_adc()
    rows = capmin_compiler.sweep("model.onnx", "data.npz", "study", circuit="adc.toml")
    cli.ok("compile", "model.onnx", *DATA, "--circuit", "adc.toml")
    assert rows[-1]["accuracy"] == cli.json("run", "model.capmin.onnx", *DATA)["accuracy"]
    assert rows[-1]["supply_energy_pj"] == pytest.approx(0.4)
    cli.ok("retrain", "model.capmin.onnx", *DATA, "-o", "r.onnx", "--epochs", 1, "--hold-out", 0)
    layers = capmin_compiler.LoweredModel.load("r.onnx").layers
    assert {layer.readout for layer in layers} == {Readout.from_table(TABLE)}


def test_several_files_give_the_figures_of_run_and_inspect_beside_digital_logic(cli):
    write_adc()
    circuits = {"race": "sky130-race", "<b>$x$": "adc.toml"}
    for name, circuit in circuits.items():
        cli.ok("compile", "model.onnx", *DATA, "--circuit", circuit, "-o", f"{name}.onnx")
    files = [f"{name}.onnx" for name in circuits]
    chip = ("--accelerator", "resident")
    rows = cli.json("inspect", *files, *DATA, *chip, "--html", "c.html", "--figures", "f")[
        "designs"
    ]
    assert [row["kind"] for row in rows] == ["analog", "analog", "exact", "sign_only"]
    alone = [cli.json("inspect", file, *chip)["accelerator"] for file in files]
    for file, row, costs in zip(files, rows, alone, strict=False):
        assert row["accuracy"] == cli.json("run", file, *DATA, *chip, "--repeats", 3)["accuracy"]
        assert row["energy_per_inference_pj"] == costs["energy_per_inference_pj"]
    cheapest = min(costs["digital"]["exact"]["energy_per_inference_pj"] for costs in alone)
    assert (rows[2]["accuracy"], rows[2]["energy_per_inference_pj"]) == (1, cheapest)
    assert "&lt;b&gt;$x$" in Path("c.html").read_text(encoding="utf-8")
    assert Path("f/comparison.pdf").stat().st_size


def test_designs_on_different_chips_or_without_data_are_not_compared(cli):
    for chip in ("resident", "streaming"):
        cli.ok("compile", "model.onnx", "--accelerator", chip, "-o", f"{chip}.onnx")
    files = ("resident.onnx", "streaming.onnx")
    cli.fails("inspect", *files, *DATA, saying="Give one --accelerator")
    cli.fails("inspect", *files, saying="Add --data")
    cli.fails("inspect", files[0], "--repeats", 2, saying="several files")
