"""Data as people have it gives the clean file's result, or one clear error."""

import numpy as np
import pytest

import capmin_compiler
from capmin_compiler import Simulator
from tests.builders import Net, save, small_cnn, small_cnn_data

X, Y = small_cnn_data()["x_test"], small_cnn_data()["y_test"]
RUN = ("run", "model.capmin.onnx", "--data", "mine.npz")


@pytest.mark.parametrize(
    "arrays",
    [
        {"x": X, "y": Y},
        {"images": X, "labels": Y},
        {"X_train": X[:3], "Y_train": Y[:3], "X_test": X, "Y_test": Y},
        {"test_images": X, "test_labels": Y, "train_images": X[:3], "class_names": np.array(["a"])},
        {"trainX": X[:3], "testX": X, "testY": Y},
        {"arr_0": X, "arr_1": Y},
        {"x": X, "y": Y.astype(str)},
        {"x_test": X, "y_true": Y},
        {"pictures": X, "target": Y},
        {"x": X / 255.0, "y": Y.astype(np.float32)[:, None]},
        {"x": (X / np.float32(255)).astype(">f4"), "y": np.eye(5)[Y]},
        {"x": np.asfortranarray(X.transpose(0, 2, 3, 1)), "y": Y},
    ],
)
def test_npz_variants_give_the_clean_result(cli, arrays):
    cli.ok("compile", "model.onnx", "--method", "exact")
    np.savez("mine.npz", **arrays)
    result = cli.json(*RUN)
    assert (result["accuracy"], result["samples"], cli.err) == (1, len(X), "")


def with_nan():
    x = X / 255.0
    x[70, 1, 2, 3] = np.nan
    return x


@pytest.mark.parametrize(
    ("arrays", "words"),
    [
        ({"x": X[:, :, :7]}, "shape [3, 7, 8]"),
        ({"x": X.reshape(len(X), -1)}, "shape [192]"),
        ({"x": X[0]}, "shape [8, 8]"),
        ({"x": with_nan()}, "sample 70, counted from 0, holds NaN"),
        ({"x": X[:0]}, "at least one"),
        ({"x": X.astype(complex)}, "real numbers"),
        ({"x": X, "y": Y[:-1]}, "do not fit 100 samples"),
        ({"x": X, "y": Y + 5}, "the model has 5 classes"),
        ({"x": X, "y": Y - 9}, "not class numbers"),
        ({"x": X, "y": Y + 0.5}, "not class numbers"),
        ({"x": X, "y": np.eye(6)[np.r_[Y[1:], 5], :5]}, "row 99 alone is not one-hot"),
        ({"x": X, "images": X}, "could be the input"),
        ({"a": X, "b": Y}, "cannot tell the input"),
    ],
)
def test_bad_data_is_refused_and_leaves_no_output(cli, arrays, words):
    cli.ok("compile", "model.onnx")
    np.savez("mine.npz", **arrays)
    cli.fails(*RUN, "--output", "y.npy", "--batch-size", 8, saying=["mine.npz", words])


def test_float_pixels_up_to_255_get_one_warning(cli):
    np.savez("mine.npz", x=X.astype(np.float32), y=Y)
    cli.ok("compile", "model.onnx")
    cli.ok(*RUN)
    assert cli.err.count("warning: mine.npz: the float32 values run to 255") == 1
    cli.ok("compile", "model.onnx", "--method", "exact", "--std", 255)
    assert (cli.json(*RUN)["accuracy"], cli.err) == (1, "")


@pytest.mark.parametrize("shape", [(1, 6, 7), (6, 7, 1), (42,)])
@pytest.mark.parametrize("given", [(6, 7), (1, 6, 7), (6, 7, 1), (42,)])
def test_greyscale_images_fit_with_or_without_a_channel_axis(shape, given):
    net = Net()
    weights, x = net.signs(42, 3), net.normal(4, 42)
    model = capmin_compiler.compile(
        net.model(net.MatMul(net.Sign(net.Flatten(net.input("n", *shape))), weights)),
        method="exact",
    )
    np.testing.assert_array_equal(Simulator(model).run(x.reshape(4, *given)), np.sign(x) @ weights)


def test_a_lowered_model_remembers_its_normalisation(cli):
    cli.ok("compile", "model.onnx", "--mean", "0.1,0.2,-0.3", "--std", 0.5)
    normalised = (X / np.float32(255) - np.float32([[[0.1]], [[0.2]], [[-0.3]]])) / np.float32(0.5)
    np.testing.assert_array_equal(
        Simulator("model.capmin.onnx").run(X),
        Simulator(capmin_compiler.compile(small_cnn())).run(normalised),
    )


def test_several_inputs_come_by_name_and_several_outputs_go_to_an_npz(cli):
    net = Net()
    first = net.Sub(net.input("n", 9, name="y"), net.input("n", 9, name="x"))
    weights, arrays = net.signs(9, 2), {"x": net.normal(5, 9), "y": net.normal(5, 9)}
    second = net.MatMul(net.Sign(first), weights)
    save(net.model(first, second), "model.onnx")
    np.savez("mine.npz", **arrays)
    cli.ok("compile", "model.onnx", "--method", "exact", "--data", "mine.npz")
    assert cli.json(*RUN, "--output", "out.npz", "--batch-size", 2)["accuracy"] is None
    np.testing.assert_array_equal(
        np.load("out.npz")[second], np.sign(arrays["y"] - arrays["x"]) @ weights
    )
    np.save("x.npy", arrays["x"])
    cli.fails(
        "run", "model.capmin.onnx", "--data", "x.npy", saying="the model's inputs are ['y', 'x']"
    )


def test_a_csv_loses_no_row_in_silence(tmp_path):
    rows, path = [f"{i}.5,1,{i % 2},{'checked' * (i == 2)}" for i in range(6)], tmp_path / "x.csv"

    def loaded(*changed):
        path.write_text("\n".join(["a,b,label,Remarks", *changed]))
        return capmin_compiler.load_data(path).inputs["x"]

    assert loaded(*rows).shape == (6, 2)
    for place in (0, 3):
        with pytest.raises(capmin_compiler.DataError, match=f"line {place + 2} has '#N/A'"):
            loaded(*rows[:place], "#N/A,#N/A,1,", *rows[place:])
    with pytest.warns(capmin_compiler.CapminWarning, match="such as line 8"):
        loaded(*rows, "#6.5,1,0,")


@pytest.mark.parametrize("kind", [np.uint8, np.float32])
def test_parquet_keeps_the_type_of_its_numbers(tmp_path, kind):
    import pyarrow
    import pyarrow.parquet

    x = (X if kind is np.float32 else X // 4).astype(kind)
    columns = {
        (len(x), -1): pyarrow.array(list(x.reshape(len(x), -1))),
        x.shape: pyarrow.FixedShapeTensorArray.from_numpy_ndarray(x),
    }
    for shape, column in columns.items():
        pyarrow.parquet.write_table(pyarrow.table({"x": column}), tmp_path / "x.parquet")
        found = capmin_compiler.load_data(tmp_path / "x.parquet").inputs["x"]
        np.testing.assert_array_equal(found, x.reshape(shape), strict=True)
