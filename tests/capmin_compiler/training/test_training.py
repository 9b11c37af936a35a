from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch

import capmin_compiler
from capmin_compiler import Simulator, training
from capmin_compiler.data.feeding import Preprocessing
from capmin_compiler.training.checkpoints import read_checkpoint
from capmin_compiler.training.exporting import to_onnx
from capmin_compiler.training.from_scratch.fast_products import fast_products
from capmin_compiler.training.from_scratch.networks import NETWORKS
from capmin_compiler.training.layers import binary_layers
from capmin_compiler.training.recipes import paper_recipe

TRAIN = ("train", "mlp", "--data", "data.npz", "-o", "mlp.onnx", "--batch-size", 100)


def stepped(name, shape, steps=2):
    torch.manual_seed(0)
    network = NETWORKS[name](shape, 10)
    optimiser = torch.optim.Adam(network.parameters())
    for module in network.modules():
        module.momentum = 1.0
    for _ in range(steps):
        optimiser.zero_grad()
        training.modified_hinge_loss(
            network(torch.rand(3, *shape)), torch.tensor([1, 4, 7])
        ).backward()
        assert all(layer.weight.grad.any() for layer in binary_layers(network))
        optimiser.step()
        training.clamp_weights(network)
    # With shifts this close to 0, a sum that equals a mean would be decided by rounding.
    for key, parameter in network.named_parameters():
        if key.endswith("bias"):
            parameter.data.normal_(std=0.1)
    return network.eval(), to_onnx(network, shape, Preprocessing())


@cache
def exported_resnet18():
    return stepped("resnet18", (3, 64, 64))


@pytest.mark.parametrize(
    ("name", "shape"),
    [("vgg3", (1, 28, 28)), ("vgg7", (3, 8, 8)), ("resnet18", (3, 64, 64)), ("mlp", (1, 5, 5))],
)
def test_each_network_trains_exports_lowers_and_equals_pytorch(name, shape):
    network, model = exported_resnet18() if name == "resnet18" else stepped(name, shape)
    lowered = capmin_compiler.compile(model, method="exact")
    names = [key for key, module in network.named_modules() if module in binary_layers(network)]
    assert [layer.name for layer in lowered.layers] == names[1:]
    assert b"site-packages" not in model.SerializeToString()
    # Sixteenths add up exactly in any order, so the first layer cannot round differently.
    x = torch.randint(0, 17, (3, *shape)) / 16
    with torch.no_grad():
        np.testing.assert_array_equal(Simulator(lowered).run(x.numpy()), network(x).numpy())


def test_the_recipes_are_the_papers():
    grey = paper_recipe("vgg3", False)
    svhn = paper_recipe("vgg7", True, True)
    photos = paper_recipe("resnet18", True)
    assert (grey.epochs, grey.batch_size, grey.rate(9), grey.rate(10), grey.crop) == (
        100,
        256,
        1e-3,
        5e-4,
        False,
    )
    assert (svhn.epochs, svhn.halve_every, svhn.flip) == (100, 10, False)
    assert (photos.epochs, photos.batch_size, photos.halve_every, photos.crop, photos.flip) == (
        200,
        128,
        50,
        True,
        True,
    )


def test_a_stopped_run_resumes_to_the_same_weights(cli, monkeypatch):
    monkeypatch.setattr("capmin_compiler.training.checkpoints.CHECKPOINT_SECONDS", 0)

    def stop(task, done, total):
        if done == 6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        training.train(
            "mlp", "data.npz", "mlp.onnx", epochs=3, batch_size=100, mean=0.5, progress=stop
        )
    assert read_checkpoint(Path("mlp.checkpoint"))["step"] == 6
    cli.fails(*TRAIN, "--epochs", 3, saying="other settings (data)")
    out = cli.ok(*TRAIN, "--epochs", 3, "--mean", 0.5)
    whole = training.train("mlp", "data.npz", "whole.onnx", epochs=3, batch_size=100, mean=0.5)
    assert Path("mlp.onnx").read_bytes() == Path("whole.onnx").read_bytes()
    assert f"{whole.accuracy:.2%}" in out
    cli.ok("compile", "mlp.onnx", "--method", "exact")
    assert cli.json("run", "mlp.capmin.onnx", "--data", "data.npz")["accuracy"] == whole.accuracy


def test_fine_tuning_runs_the_simulator_forward_and_passes_the_gradient(cli):
    cli.ok(*TRAIN, "--epochs", 1)
    cli.ok("compile", "mlp.onnx", "--clip", "14:17", "-o", "clipped.onnx")
    tuned = training.train(
        "mlp", "data.npz", "tuned.onnx", epochs=1, init="mlp.checkpoint", through="clipped.onnx"
    )
    assert (
        Simulator(capmin_compiler.compile("tuned.onnx", clip="14:17")).evaluate("data.npz").accuracy
        == tuned.accuracy
    )

    network = NETWORKS["mlp"]((3, 8, 8), 5).eval()
    network.load_state_dict(read_checkpoint(Path("mlp.checkpoint"))["network"])
    training.attach_readouts(network, "clipped.onnx")
    x = torch.randint(0, 17, (4, 3, 8, 8)) / 16
    y = network(x)
    y.sum().backward()
    np.testing.assert_array_equal(y.detach().numpy(), Simulator("clipped.onnx").run(x.numpy()))
    assert all(layer.weight.grad.any() for layer in binary_layers(network))


def test_another_loss_is_another_run(cli):
    cli.ok(*TRAIN, "--epochs", 1, "--loss", "cross-entropy")
    cli.fails(*TRAIN, "--epochs", 2, saying="other settings (margin, loss)")
    cli.fails(*TRAIN, "--loss", "squares", saying="cross-entropy")
    training.train("mlp", "data.npz", "hinge.onnx", epochs=1, batch_size=100)
    assert Path("hinge.onnx").read_bytes() != Path("mlp.onnx").read_bytes()


def test_resnet18_passes_the_whole_gradient_along_its_skip_connections():
    torch.manual_seed(0)
    block = NETWORKS["resnet18"]((3, 8, 8), 10).stage1[0]
    block.norm2.weight.data *= 0.01  # leaves only the skip connection's gradient
    x = torch.randn(2, 64, 8, 8).sign().requires_grad_()
    block(x).sum().backward()
    assert x.grad.mean() == pytest.approx(1, abs=0.05)


def test_a_file_that_is_no_checkpoint_is_refused(cli):
    cli.fails(*TRAIN, "--init", "model.onnx", saying=["model.onnx", "checkpoint"])


def test_every_listed_class_gets_an_output_even_without_samples(tmp_path):
    data = np.random.default_rng(0).random((8, 1, 4, 4), np.float32), np.arange(8) % 2
    training.train("mlp", data, tmp_path / "m.onnx", epochs=1, classes=["a", "b", "c"])
    assert Simulator(capmin_compiler.compile(tmp_path / "m.onnx")).run(data[0]).shape == (8, 3)

    training.train("mlp", data, tmp_path / "old.onnx", epochs=1)
    with pytest.warns(capmin_compiler.CapminWarning, match="network with 2 outputs"):
        training.train("mlp", data, tmp_path / "old.onnx", epochs=2, classes=["a", "b", "c"])


@pytest.mark.parametrize("name", ["vgg7", "resnet18"])
def test_our_kernels_give_pytorchs_outputs_and_nearly_its_gradients(name):
    torch.manual_seed(0)
    network = NETWORKS[name]((3, 8, 8), 4).to(memory_format=torch.channels_last)
    x = torch.randn(6, 3, 8, 8).contiguous(memory_format=torch.channels_last)

    def step():
        y = network(x)
        return y, torch.autograd.grad(y.square().sum(), network.conv1.weight)[0]

    with fast_products(network):
        y, gradient = step()
    expected, exact = step()
    assert torch.equal(y, expected)
    assert torch.cosine_similarity(gradient.flatten(), exact.flatten(), dim=0) > 0.999
