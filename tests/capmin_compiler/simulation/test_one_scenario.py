"""Every command gives one number for one design and one scenario, against one reference."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest

import capmin_compiler
from capmin_compiler import Circuit, LoweredModel
from tests.builders import Net, run_onnx, save, small_cnn_data

pytestmark = pytest.mark.usefixtures("one_figure")

DATA = ("--data", "data.npz")
ON_CHIPS = ("sweep", "model.onnx", *DATA, "--methods", "capmin", "--levels", 20, "--sigma", 0)
ON_CHIPS += ("--drive", "direct", "--circuit", "chips.toml")


def write_circuit(chip_current_sigma):
    keys = f"chip_current_sigma = {chip_current_sigma}\ncurrent_per_celsius = -0.001\n"
    Path("chips.toml").write_text(keys + 'trim = "reference"\ntrim_range = 0.6\ntrim_bits = 8\n')


@pytest.mark.parametrize("calibrate", [(), ("--calibrate",)], ids=["raw", "calibrated"])
def test_run_a_sweeps_row_its_recommendation_and_retrain_agree(cli, calibrate):
    write_circuit(0.005)
    scenario = ("--seed", 3, "--repeats", 2, "--temperature", "20,30", *calibrate)
    study = cli.json(*ON_CHIPS, "--out", "study", "--budget", 99, *scenario)
    best = study["recommended"]
    cli.ok(*shlex.split(best["command"])[1:], "-o", "best.onnx")
    run = cli.json("run", "best.onnx", *DATA, "--budget", 99, *scenario)
    row = study["points"][best["point"]]
    assert row["accuracy"] == best["accuracy"] == run["accuracy"]
    assert (row["accuracies"], row["yield"]) == (run["accuracies"], run["yield"])
    as_told = cli.json("run", "best.onnx", *DATA, *best["run_flags"].split())
    assert as_told["accuracy"] == run["accuracy"]

    retraining = ("retrain", "best.onnx", *DATA, "--epochs", 1, "--batch-size", 100)
    retrained = cli.json(*retraining, "-o", "new.onnx", *scenario)
    assert retrained["accuracy"] == cli.json("run", "new.onnx", *DATA, *scenario)["accuracy"]
    assert retrained["source_accuracy"] == study["points"][0]["accuracy"]


def test_a_sweep_recommends_for_calibrated_chips_only_if_it_calibrates_them(cli):
    write_circuit(0.1)
    calibrated = cli.json(*ON_CHIPS, "--out", "a", "--budget", 40, "--calibrate")
    assert calibrated["recommended"]["accuracy"] >= 0.6
    raw = cli.json(*ON_CHIPS, "--out", "b", "--budget", 40)
    assert raw["points"][1]["accuracy_worst"] < 0.6
    assert raw["recommended"] is None
    assert "without --calibrate" in cli.err


def test_a_search_records_its_conditions_and_retrain_inherits_them(cli):
    conditions = ("--temperature", "20,30", "--supply", 0.999)
    search = ("--circuit", "sky130", "--drive", "direct", "--budget", 90, "--yield", 0.5)
    printed = cli.ok("compile", "model.onnx", *DATA, *search, *conditions, "-o", "m.onnx")
    assert "at 20 and 30 °C, with 0.999 times the supply" in printed
    printed = cli.ok("retrain", "m.onnx", *DATA, "--epochs", 1, "-o", "new.onnx")
    assert "run --temperature 20.0,30.0 --supply 0.999" in printed
    for path in ("m.onnx", "new.onnx"):
        options = cli.json("inspect", path)["options"]
        assert (options["temperature"], options["supply"]) == ([20, 30], [0.999])


def test_retrained_weights_are_never_called_the_exact_model(cli):
    cli.ok("compile", "model.onnx", *DATA, "--levels", 6, "-o", "m.onnx")
    cli.ok("retrain", "m.onnx", *DATA, "--epochs", 1, "--hold-out", 0, "-o", "new.onnx")
    np.save("x.npy", small_cnn_data()["x_test"])
    cli.fails("run", "new.onnx", "--data", "x.npy", "--measure", "accuracy", saying="retrained")

    found = cli.json("inspect", "new.onnx", *DATA)["attribution"]
    assert found["unclipped_accuracy"] == 1 > found["exact_readout_accuracy"]
    assert "100.00% in the source model" in cli.ok("inspect", "new.onnx", *DATA)
    unlabelled = cli.json("inspect", "new.onnx", "--data", "x.npy")["attribution"]
    assert unlabelled["unclipped_accuracy"] is None
    assert "exact model" not in cli.ok("inspect", "new.onnx", "--data", "x.npy")


def rare_class_model():
    """Class 1 needs a sum that a chip with every cell stuck never reaches."""
    net = Net()
    sums = net.MatMul(net.bipolar(net.input("n", 64)), np.ones((64, 2)))
    model = net.model(net.Add(net.Mul(sums, np.array([0.0, 1.0])), np.array([13.0, 0.0])))
    x = np.random.default_rng(0).standard_normal((600, 64), np.float32)
    return model, x, run_onnx(model, x)[0].argmax(1)


def test_a_chip_that_gives_one_class_is_not_good_in_a_sweep_either(cli):
    model, x, y = rare_class_model()
    save(model, "model.onnx")
    np.savez("data.npz", x=x, y=y)
    Path("dead.toml").write_text("stuck_on_share = 1\n")
    chips = ("--circuit", "dead.toml", "--budget", 20)
    sweep = ("sweep", "model.onnx", *DATA, "--out", "s", "--methods", "capmin", "--levels", 14)
    sweep += ("--sigma", 0, *chips)
    study = cli.json(*sweep)
    assert study["points"][1]["accuracy"] > 0.9
    assert (study["points"][1]["yield"], study["recommended"]) == (0, None)

    # An older study did not record which chips gave one class.
    (path,) = Path("s/points").glob("capmin-*")
    older = json.loads(path.read_text()) | {"format_version": 3}
    del older["one_class"]
    path.write_text(json.dumps(older))
    assert cli.json(*sweep)["points"][1]["yield"] == 0


def test_a_design_of_unknown_cost_is_not_drawn_with_the_baselines(cli, monkeypatch):
    from capmin_compiler.sweeps import report
    from capmin_compiler.sweeps.figures import costs

    studies = []
    monkeypatch.setattr(report, "_notes", lambda found: studies.append(found) or [])
    table = Circuit(spike_times_ns=((*(351 / cells for cells in range(32, 0, -1)), None),))
    grid = {"methods": "capmin", "levels": 33, "drive": "direct", "sigma": 0}
    rows = capmin_compiler.sweep("model.onnx", "data.npz", "s", circuit=table, budget=50, **grid)
    assert rows[1]["capacitance_pf"] is None
    capacitances = costs.cost_bars(studies[0]).axes[0]
    widths = [bar.get_width() for bar in capacitances.patches]
    assert widths == [rows[0]["baseline_capacitance_pf"], 0]
    assert "not known" in [text.get_text() for text in capacitances.texts]


def test_the_library_does_what_the_commands_do(cli):
    cli.ok("compile", "model.onnx", "-o", "m.onnx")
    found = capmin_compiler.inspect_model(LoweredModel.load("m.onnx"), data="data.npz", limit=50)
    assert json.loads(json.dumps(found.to_json())) == cli.json(
        "inspect", "m.onnx", *DATA, "--limit", 50
    )
    result = capmin_compiler.Simulator("m.onnx").evaluate("data.npz", budget=5)
    printed = cli.json("run", "m.onnx", *DATA, "--budget", 5)
    assert (result.loss.points, result.target_accuracy) == (
        printed["loss"],
        printed["target_accuracy"],
    )
