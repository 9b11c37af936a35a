"""What can go wrong around a retraining ends in one clear line."""

import errno

import numpy as np
import pytest
import torch
from onnx import TensorProto, helper

from capmin_compiler import CapminWarning, Simulator, compile
from capmin_compiler.training import retrain
from capmin_compiler.training.arrays import backend_for
from capmin_compiler.training.retraining.fallback import as_tensor
from tests.builders import Net, small_cnn, small_cnn_data
from tests.conftest import ROOT


@pytest.mark.parametrize("kind", [x for x in TensorProto.DataType.values() if x])
def test_a_constant_of_any_onnx_type_can_be_held(kind):
    array = np.ones(2, helper.tensor_dtype_to_np_dtype(kind))
    found = as_tensor(array, torch.device("cpu"))
    if kind in (TensorProto.STRING, TensorProto.COMPLEX64, TensorProto.COMPLEX128):
        assert found is None
    else:
        assert found.tolist() == [1, 1]


@pytest.mark.parametrize("kind", ["INT4", "UINT4", "UINT16", "FLOAT8E4M3FN", "FLOAT8E5M2"])
def test_a_model_with_a_narrow_zero_point_is_retrained(kind, tmp_path):
    net = Net(opset=21)
    zero = np.zeros((), helper.tensor_dtype_to_np_dtype(getattr(TensorProto, kind)))
    x = net.DequantizeLinear(net.QuantizeLinear(net.input("n", 12), 0.3, zero), 0.3, zero)
    model = net.model(net.MatMul(net.bipolar(net.MatMul(x, net.normal(12, 64))), net.signs(64, 3)))
    model.ir_version = 10
    data = {"x_train": net.normal(80, 12).astype(np.float32)}
    result = retrain(compile(model, levels=4), data, tmp_path / "r.onnx", epochs=1, batch_size=24)
    assert len(result.model.describe()["retraining"]["merits"]) == 1


def test_a_full_disk_gets_one_error(cli, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    cli.ok("compile", "model.onnx", "-o", "m.onnx")
    monkeypatch.setattr("os.fsync", full)
    flags = ("--data", "data.npz", "--epochs", 1, "-o", "r.onnx")
    cli.fails("retrain", "m.onnx", *flags, saying="No space left")


@pytest.mark.filterwarnings("error:.*measured on other samples")
def test_the_test_set_is_recognised_by_its_samples_in_any_format(tmp_path):
    data = small_cnn_data()
    simulator = Simulator(retrain(compile(small_cnn()), data, tmp_path / "r.onnx", epochs=1).model)
    pixels = data["x_test"] / 255
    assert simulator.evaluate((pixels, data["y_test"]), budget=50).exact_accuracy is not None
    pixels[-1] = 0.5
    with pytest.warns(CapminWarning, match="measured on other samples"):
        assert simulator.evaluate((pixels, data["y_test"]), budget=50).exact_accuracy is None


@pytest.mark.filterwarnings("ignore:.*measured on other samples")
def test_the_sources_accuracy_is_not_printed_as_that_of_other_samples(cli):
    data = small_cnn_data()
    retrain(compile(small_cnn()), data, "r.onnx", epochs=1)
    np.savez("other.npz", x=data["x_test"][:50], y=data["y_test"][:50])
    assert "on other samples" in cli.ok("run", "r.onnx", "--data", "other.npz", "--budget", 50)
    found = cli.json("inspect", "r.onnx", "--data", "other.npz")
    assert found["attribution"]["unclipped_accuracy"] is None
    older = ROOT / "tests/fixtures/retrained-v2.onnx"  # it stores no accuracy of its own
    assert "add --data" in cli.ok("inspect", older)
    x = np.load(older.with_name("outputs-v1.npz"))["x"]
    np.save("x.npy", x)
    assert "add --data" not in cli.ok("inspect", older, "--data", "x.npy")


def test_training_runs_its_kernels_on_the_tensors_gpu(monkeypatch):
    monkeypatch.setattr("capmin_compiler.training.arrays.open_backend", lambda *given: given)
    assert backend_for(torch.device("cuda:1")) == ("auto", 1)
