from functools import cache

import numpy as np
import pytest

import capmin_compiler
from capmin_compiler import OptionError, Readout, Simulator
from tests.builders import Net, run_onnx

RACE = {"circuit": "sky130-race"}
PROTOTYPES = np.random.default_rng(0).choice([-1.0, 1.0], (4, 512))


def two_branches():
    """`robust` matches the classes' prototypes. `fragile` adds a term that nearly cancels."""
    net = Net()
    x = net.bipolar(net.input("n", 512))
    scores = net.MatMul(x, PROTOTYPES.T, name="robust")
    weights = net.signs(512, 4)
    exact = net.MatMul(net.Add(x, 1e-3), weights, name="real")
    error = net.Sub(net.MatMul(x, weights, name="fragile"), exact)
    return net.model(net.Add(scores, net.Mul(error, 30.0)))


@cache
def samples(seed, count=3000):
    rng = np.random.default_rng(seed)
    y = rng.integers(4, size=count)
    return (PROTOTYPES[y] * rng.choice([-1, 1], (count, 512), p=[0.35, 0.65])).astype("f4"), y


def test_the_branches_add_up_to_a_good_classifier():
    x, y = samples(1)
    assert (run_onnx(two_branches(), x)[0].argmax(1) == y).mean() > 0.99


@pytest.mark.parametrize("accelerator", [None, "streaming", "resident"])
def test_a_budget_keeps_the_sensitive_layer_digital_and_holds_on_new_samples(accelerator, tmp_path):
    options = RACE | {"data": samples(0), "accelerator": accelerator}
    every = capmin_compiler.compile(two_branches(), **options)
    capmin_compiler.compile(two_branches(), budget=2, **options).save(tmp_path / "m.onnx")
    chosen = capmin_compiler.LoweredModel.load(tmp_path / "m.onnx")
    found = chosen.describe()
    assert [layer["name"] for layer in found["layers"]] == ["robust"]
    assert "--budget keeps it digital" in found["skipped"][-1]["reason"]
    assert found["search"]["good_chips"] >= 28
    losses = [Simulator(x).evaluate(samples(1), budget=2).loss.points for x in (chosen, every)]
    assert losses[0] < 2 < 20 < losses[1]
    by_hand = capmin_compiler.compile(two_branches(), exclude=["fragile"], **options)
    assert chosen.costs.fullest_energy_pj == pytest.approx(by_hand.costs.fullest_energy_pj, 1e-3)


def test_a_budget_that_all_layers_meet_keeps_them_all_analog():
    found = capmin_compiler.compile(two_branches(), data=samples(0), budget=100, **RACE)
    assert len(found.layers) == 2


def test_the_search_says_if_no_layer_can_be_analog():
    with pytest.raises(OptionError, match=r"no layer can be analog within --budget 2\b.*'fragile'"):
        capmin_compiler.compile(two_branches(), data=samples(0), budget=2, exclude="robust", **RACE)


def test_a_readout_of_ones_own_takes_part_in_the_layer_choice():
    adc = Readout.from_table(np.arange(33) // 4 * 4 + 1.5, energy_pj=0.2, latency_ns=3, area_um2=90)
    found = capmin_compiler.compile(two_branches(), data=samples(0), budget=2, mapping=adc)
    assert [(layer.name, layer.readout) for layer in found.layers] == [("robust", adc)]


def test_a_threshold_search_keeps_all_layers_analog_and_names_the_one_that_limits_it(cli):
    np.savez("d.npz", x=samples(0)[0], y=samples(0)[1])
    with open("m.onnx", "wb") as file:
        file.write(two_branches().SerializeToString())
    assert "fails mostly in 'fragile'" in cli.ok(
        "compile", "m.onnx", "--data", "d.npz", "--budget", 2
    )
    found = cli.json("inspect", "m.capmin.onnx")
    assert (len(found["layers"]), found["limiting_layers"]) == (2, ["fragile"])


def test_compile_gives_both_accuracies_and_the_next_step_and_so_do_run_and_the_page(cli):
    np.savez("d.npz", x=samples(0)[0][:500], y=samples(0)[1][:500])
    with open("m.onnx", "wb") as file:
        file.write(two_branches().SerializeToString())
    out = cli.ok("compile", "m.onnx", "--data", "d.npz", "--circuit", "sky130-race")
    measured = cli.json("inspect", "m.capmin.onnx")["measured_accuracy"]
    assert measured["accuracy"] < 0.8 < 0.99 < measured["exact_accuracy"]
    both = f"{measured['accuracy']:.2%}, against {measured['exact_accuracy']:.2%} for the exact"
    assert all(words in out for words in (both, "--exclude fragile", "--budget 1"))
    cli.ok("inspect", "m.capmin.onnx", "--html", "m.html")
    with open("m.html", encoding="utf-8") as page:
        assert both in page.read()
    run = ("run", "m.capmin.onnx", "--data", "d.npz")
    assert cli.json(*run)["exact_accuracy"] == measured["exact_accuracy"]
    assert f"The exact model scores {measured['exact_accuracy']:.2%}" in cli.ok(*run)
    assert "accuracy has not been measured" in cli.ok("compile", "m.onnx")
