import numpy as np
import pytest

import capmin_compiler
from capmin_compiler import CapminWarning, LoweredModel, Simulator
from tests.builders import Net, run_onnx, small_cnn, small_cnn_data

X, Y = small_cnn_data()["x_test"], small_cnn_data()["y_test"]


def test_the_input_is_rounded_in_the_graph_and_the_loss_counts_from_the_unrounded_source():
    lowered = capmin_compiler.compile(small_cnn(), method="exact", input_bits=3)
    lowered = LoweredModel.load(lowered.to_onnx())
    step = np.float32(1 / 7)
    (expected,) = run_onnx(small_cnn(), np.rint(X / np.float32(255) / step) * step)
    np.testing.assert_array_equal(Simulator(lowered).run(X), expected)
    np.testing.assert_array_equal(run_onnx(lowered.to_onnx(), X / np.float32(255))[0], expected)
    found = Simulator(lowered).evaluate((X, Y), with_exact=True)
    assert found.accuracy < found.exact_accuracy == 1


@pytest.mark.parametrize("normalising", [{}, {"mean": [0.1, 0.2, 0.3], "std": [1, 2, 3]}])
def test_the_first_layer_costs_in_proportion_to_the_bits(normalising):
    def first_layer_pj(**options):
        model = capmin_compiler.compile(small_cnn(), circuit="sky130", **options, **normalising)
        return model.costs.whole.energy_breakdown_pj.digital_layers

    assert first_layer_pj(input_bits=3) == pytest.approx(first_layer_pj() * 3 / 8)


def test_the_range_is_that_of_real_valued_data_and_data_outside_it_gets_a_warning():
    x = np.random.default_rng(0).uniform(-4, 6, (50, 3, 8, 8)).astype("f4")
    (found,) = capmin_compiler.compile(small_cnn(), data=x, input_bits=4).design.quantised_inputs
    assert (found.low, found.high) == pytest.approx((x.min(), x.max()), rel=1e-4)
    with pytest.warns(CapminWarning, match="rounds it to values from 0 to 1"):
        Simulator(capmin_compiler.compile(small_cnn(), input_bits=4)).run(x)


def test_one_bit_makes_the_first_layer_analog_and_the_reference_says_so(cli):
    net = Net()
    model = net.model(net.MatMul(net.input("n", 40), net.signs(40, 3), name="first"))
    capmin_compiler.compile(model, method="exact", input_bits=1).save("m.onnx")
    x = np.random.default_rng(0).integers(0, 256, (20, 40), np.uint8)
    np.savez("d.npz", x=x, y=run_onnx(model, (x > 127).astype("f4"))[0].argmax(1))
    assert "exact model with 1-bit input scores 100.00%" in cli.ok(
        "run", "m.onnx", "--data", "d.npz"
    )


def test_retraining_keeps_the_rounding_and_the_digital_layers_and_records_the_true_source(cli):
    flags = (
        "--data",
        "data.npz",
        "--circuit",
        "sky130-race",
        "--input-bits",
        2,
        "--exclude",
        "fc2",
    )
    before = cli.json("compile", "model.onnx", *flags)
    retrain = ("retrain", "model.capmin.onnx", "--data", "data.npz", "-o", "r.onnx", "--epochs", 1)
    result = cli.json(*retrain)
    after = cli.json("inspect", "r.onnx")
    assert result["source_accuracy"] == after["measured_accuracy"]["exact_accuracy"] == 1
    assert after["measured_accuracy"]["accuracy"] == result["accuracy"]
    assert all(after[key] == before[key] for key in ("quantised_inputs", "skipped"))
