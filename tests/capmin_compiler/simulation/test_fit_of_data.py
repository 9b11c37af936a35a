"""Data of every kind of task is checked against the model, and scored in the right way."""

from pathlib import Path

import numpy as np
import pytest

from capmin_compiler import CapminWarning, DataError, Simulator, compile
from tests.builders import Net, run_onnx, small_cnn, small_cnn_data

pytestmark = pytest.mark.filterwarnings("error::capmin_compiler.CapminWarning")


def segmenter(classes, side, channels_last):
    """Returns the lowered model, images, and the source's scores for them."""
    net = Net()
    y = net.Conv(
        net.bipolar(net.input("n", 6, side, side)), net.signs(classes, 6, 3, 3), pads=[1] * 4
    )
    y = net.Add(y, net.normal(classes, 1, 1) / 10)
    model = net.model(net.Transpose(y, perm=[0, 2, 3, 1]) if channels_last else y)
    x = net.normal(40, 6, side, side).astype(np.float32)
    return compile(model, method="exact"), x, run_onnx(model, x)[0]


@pytest.mark.parametrize("classes", [3, 5])
@pytest.mark.parametrize("axis", [1, 3])
@pytest.mark.parametrize("one_hot", [False, True])
def test_the_class_axis_is_found_from_the_labels(classes, axis, one_hot):
    model, x, y = segmenter(classes, 5, axis == 3)
    labels = y == y.max(axis, keepdims=True) if one_hot else y.argmax(axis)
    assert Simulator(model).evaluate((x, labels)).accuracy == 1


def test_an_unclear_class_axis_is_asked_for():
    model, x, _ = segmenter(5, 5, False)
    with pytest.raises(DataError, match="which axis holds the classes"):
        Simulator(model).evaluate((x, np.random.default_rng(0).integers(5, size=(40, 5, 5))))


def test_a_mask_saved_as_a_picture_is_scored_by_accuracy():
    model, x, y = segmenter(1, 6, False)
    found = Simulator(model).evaluate((x, np.uint8(255) * (y > 0)))
    assert (found.measure, found.accuracy) == ("accuracy", 1)


def test_masks_that_do_not_fit_are_blamed_on_the_data():
    model, x, y = segmenter(3, 6, True)
    with pytest.warns(CapminWarning, match=r"does not seem to fit.*--input-range"):
        Simulator(model).evaluate((-x, y.argmax(3)))


def regression():
    net = Net()
    model = net.model(net.MatMul(net.bipolar(net.input("n", 64)), net.signs(64, 2)))
    x = net.normal(200, 64).astype(np.float32)
    return model, x, run_onnx(model, x)[0]


def test_a_search_refuses_targets_in_other_units():
    model, x, y = regression()
    with pytest.raises(DataError, match=r"an R² of -.*in the units of the output"):
        compile(model, data={"x_train": x, "y_train": y / 100 + 0.5}, budget=1)


def test_targets_with_thousands_separators_are_refused(cli):
    rows = [",".join(["0.5"] * 64 + [f'"{1001 + n:,}"']) for n in range(30)]
    Path("t.csv").write_text(
        "\n".join([",".join([*map("f{}".format, range(64)), "target"]), *rows])
    )
    compile(regression()[0]).save("m.onnx")
    cli.fails("run", "m.onnx", "--data", "t.csv", "--measure", "r2", saying="thousands separator")


@pytest.mark.parametrize(("gain", "shift"), [(100, 0), (0.01, 0), (2, -1), (1, 3)])
def test_inputs_on_another_scale_than_the_designs_get_a_warning(gain, shift):
    data = small_cnn_data()
    simulator = Simulator(compile(small_cnn(), data=data).to_onnx())
    pixels = data["x_test"] / np.float32(255)
    simulator.run(pixels)
    with pytest.warns(CapminWarning, match="was designed on a range of 0 to 1"):
        simulator.run(pixels * gain + shift)


def test_class_folders_may_hold_one_npz_for_each_sample(cli):
    data = small_cnn_data()
    for number, (x, label) in enumerate(zip(data["x_test"], data["y_test"], strict=True)):
        Path(f"frames/{label}").mkdir(parents=True, exist_ok=True)
        np.savez(f"frames/{label}/{number}.npz", frames=x, duration=1)
    cli.ok("compile", "model.onnx", "--method", "exact", "-o", "m.onnx")
    assert cli.json("run", "m.onnx", "--data", "frames", "--classes", "0,1,2,3,4")["accuracy"] == 1
    np.savez(f"frames/{label}/events.npz", t=[0], x=[1], y=[2], p=[1])
    cli.fails("run", "m.onnx", "--data", "frames", saying="summed into frames")


def test_masks_of_background_do_not_hide_a_model_that_finds_nothing():
    net = Net()
    y = net.Conv(net.bipolar(net.input("n", 6, 6, 6)), net.signs(1, 6, 3, 3), [-90.0], pads=[1] * 4)
    masks = net.rng.random((30, 1, 6, 6)) < 0.05
    with pytest.warns(CapminWarning, match="does not seem to fit"):
        Simulator(compile(net.model(y))).evaluate((net.normal(30, 6, 6, 6), masks))
