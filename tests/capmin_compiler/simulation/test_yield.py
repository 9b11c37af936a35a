"""A yield means what it says."""

from pathlib import Path

import numpy as np
import pytest

import capmin_compiler
from capmin_compiler import CapminWarning, Simulator
from capmin_compiler.common.statistics import shows_yield
from tests.builders import small_cnn_data

RUN = ("run", "model.capmin.onnx", "--data", "data.npz")


def share_passing(true_yield, target):
    rng, passed = np.random.default_rng(0), 0
    for _ in range(2000):
        good = total = 0
        while (verdict := shows_yield(good, total, target)) is None:
            good, total = good + (rng.random() < true_yield), total + 1
        passed += verdict
    return passed / 2000


@pytest.mark.parametrize("target", [0.5, 0.7, 0.9, 0.95])
def test_a_yield_just_under_the_target_passes_at_most_one_time_in_ten(target):
    assert 0.03 < share_passing(target - 0.001, target) <= 0.1
    assert share_passing(1 - (1 - target) / 10, target) > 0.9


def test_a_loss_comes_with_its_error_and_a_close_call_is_named(cli):
    cli.ok("compile", "model.onnx", "--levels", 10)
    data = small_cnn_data()
    lost = 100.0 * (Simulator("model.capmin.onnx").run(data["x_test"]).argmax(1) != data["y_test"])
    found = cli.json(*RUN, "--budget", lost.mean() + 1)
    assert (found["loss"], found["loss_error"]) == pytest.approx((lost.mean(), lost.std() / 10))
    assert "within two standard errors" in cli.err
    assert "standard error over the test samples" in cli.ok(*RUN, "--budget", lost.mean() + 20)
    assert "within two" not in cli.err


def test_chips_that_give_the_same_outputs_are_one_result(cli):
    keys = "chip_current_sigma = 0.05\nneurons = 4\n"
    keys += 'trim = "reference"\ntrim_range = 0.5\ntrim_bits = 7'
    design = (
        "--method",
        "codesign",
        "--drive",
        "direct",
        "--charge-cycles",
        15.5,
        "--read-cycles",
        1,
    )
    for more, same in (("", True), ("\npattern_sigma = 0.1", False)):
        Path("c.toml").write_text(keys + more)
        cli.ok("compile", "model.onnx", "--data", "data.npz", "--circuit", "c.toml", *design)
        found = cli.json(*RUN, "--calibrate", "--repeats", 4, "--budget", 1)
        assert found["same_outputs"] == ("one result" in cli.err) == same


@pytest.mark.usefixtures("one_figure")
def test_a_sweep_says_when_it_judges_on_the_samples_that_tuned(cli, monkeypatch):
    grid = {
        "methods": "codesign",
        "charge_cycles": 6.5,
        "offset_sigma": [],
        "sigma": 0,
        "budget": 90,
    }
    with pytest.warns(CapminWarning, match="samples that tuned them"):
        capmin_compiler.sweep("model.onnx", "data.npz", "few", **grid)
    assert "samples that tuned them" in Path("few/report.html").read_text()
    for name in (
        "sweeps.sweep.TUNING_SAMPLES",
        "design.designer.TUNING_SAMPLES",
        "sweeps.sweep._FEWEST_TO_JUDGE",
    ):
        monkeypatch.setattr(f"capmin_compiler.{name}", 150)
    capmin_compiler.sweep("model.onnx", "data.npz", "enough", **grid)
    assert "tuned them" not in Path("enough/report.html").read_text()
    assert '"samples": 250' in next(Path("enough/verdicts").iterdir()).read_text()
