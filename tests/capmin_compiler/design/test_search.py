import numpy as np
import pytest

import capmin_compiler
from capmin_compiler import Circuit, Simulator
from tests.builders import small_cnn, small_cnn_data

X, Y = small_cnn_data()["x_train"], small_cnn_data()["y_train"]
SEARCH = ("compile", "model.onnx", "--data", "data.npz")


def test_a_budget_picks_the_fewest_levels_that_clear_it_by_two_standard_errors():
    def bound(levels):
        model = capmin_compiler.compile(small_cnn(), data=X, levels=levels)
        lost = 100.0 * (Simulator(model).run(X).argmax(axis=1) != Y)
        return lost.mean() + 2 * np.sqrt(lost.var() / len(X) + (100 / len(X)) ** 2)

    found = capmin_compiler.compile(small_cnn(), data=(X, Y), budget=15).describe()
    bounds = [bound(k) for k in range(2, found["options"]["levels"] + 1)]
    assert min(bounds[:-1]) > 15 >= bounds[-1]
    assert found["search"]["loss"] + found["search"]["margin"] == pytest.approx(bounds[-1])


def test_the_search_keeps_a_margin_on_held_out_samples_and_never_reads_the_test_split(cli):
    np.savez("unlabelled.npz", x_train=X, x_test=np.array([object()]))
    out = cli.ok(
        "compile", "model.onnx", "--data", "unlabelled.npz", "--method", "codesign", "--budget", 45
    )
    search = cli.json("inspect", "model.capmin.onnx")["search"]
    assert (search["samples"], search["measure"]) == (300, "agreement with the exact model")
    assert 0 < search["margin"] <= 45 - search["loss"]
    assert all(words in out for words in ("an offset source", "8-bit values", "row order"))


def test_the_search_says_so_if_no_design_is_good_enough(cli):
    options = ("--method", "codesign", "--array-size", 4, "--sigma", 0.5, "--budget", 0)
    cli.fails(*SEARCH, *options, saying="no design stays within")


@pytest.mark.parametrize("method", ["capmin", "codesign"])
def test_the_lossless_design_is_the_last_resort(cli, method):
    assert "Only a design that keeps every level" in cli.ok(
        *SEARCH, "--method", method, "--array-size", 4, "--budget", 0
    )
    assert cli.json("run", "model.capmin.onnx", "--data", "data.npz")["accuracy"] == 1


def test_minimising_energy_also_chooses_the_length_of_a_read():
    options = {
        "data": (X, Y),
        "method": "codesign",
        "drive": "direct",
        "array_size": 8,
        "budget": 50,
    }
    small, frugal = (
        capmin_compiler.compile(small_cnn(), minimise=aim, **options).describe()
        for aim in ("capacitance", "energy")
    )
    assert frugal["options"]["read_cycles"]
    assert frugal["hardware"]["supply_energy_pj"] <= small["hardware"]["supply_energy_pj"]
    assert frugal["search"]["minimised"] == "energy"


def test_the_chosen_design_has_its_yield_on_other_chips_and_a_smaller_one_does_not(demo):
    options = {"data": demo[1], "circuit": Circuit(chip_current_sigma=0.03), "alternate": True}
    found = capmin_compiler.compile(demo[0], budget=2, target_yield=0.8, drive="direct", **options)
    levels, search = found.design.options.levels_kept, found.design.search
    assert search.good_chips / search.chips > 0.8
    shares = []
    for model in (
        found,
        capmin_compiler.compile(demo[0], levels=levels - 2, drive="direct", **options),
    ):
        simulator = Simulator(model, calibrate=True)
        chips = simulator.evaluate(demo[1], seed=500, repeats=20)
        shares.append(chips.share_meeting(simulator.reference_accuracy(demo[1]) - 0.02))
    assert shares[0] >= 0.8 > shares[1]


def test_a_model_that_knows_its_samples_is_judged_on_blends_of_them(demo):
    search = capmin_compiler.compile(demo[0], data=demo[1], budget=5).design.search
    assert search.measure == "accuracy on blended training samples"


def test_the_search_judges_on_the_samples_that_training_held_out(cli):
    y = Y % 2
    x = X // 2 + np.uint8(100 * y)[:, None, None, None]
    np.savez("data.npz", x_train=x, y_train=y)
    cli.ok(
        "train",
        "mlp",
        "--data",
        "data.npz",
        "-o",
        "m.onnx",
        "--epochs",
        6,
        "--batch-size",
        16,
        "--mean",
        0.45,
        "--hold-out",
        150,
    )
    search = capmin_compiler.compile("m.onnx", data="data.npz", budget=30).design.search
    assert (search.measure, search.samples) == ("accuracy on held-out samples", 150)
    other = capmin_compiler.compile("m.onnx", data=(x[::-1], y[::-1]), budget=30).design.search
    assert other.samples == 400
