import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import capmin_compiler
from capmin_compiler import CapminWarning, Circuit, LoweredModel, Readout, Simulator, training
from capmin_compiler.hardware.faults import CellFaults
from capmin_compiler.ops.draws import Noise
from capmin_compiler.ops.submac import SubMacLayer, evaluate
from capmin_compiler.ops.window import Window
from capmin_compiler.runtime.cpu.sample_parallel.bits import slab_size
from capmin_compiler.runtime.select import open_backend
from capmin_compiler.simulation.population import ChipPopulation
from capmin_compiler.training.arrays import TrainableArray
from capmin_compiler.training.retraining.graph import TrainingGraph
from capmin_compiler.training.retraining.torch_ops import OPS
from capmin_compiler.training.retraining.trainable_layer import TrainableLayer
from capmin_compiler.training.retraining.validation import clearly_better
from tests.builders import Net, random_case, random_readout, small_cnn, small_cnn_data
from tests.conftest import FAST_BACKENDS, HAS_GPU, needs_shared
from tests.test_shared_cases import CASES, FOLDERS, LOWERED

CPU = torch.device("cpu")
X = small_cnn_data()["x_train"]
ONE_CYCLE = {"method": "codesign", "drive": "direct", "charge_cycles": 15.5, "read_cycles": 1}
RETRAIN = ("retrain", "model.capmin.onnx", "--data", "data.npz", "-o", "out.onnx")


@pytest.mark.parametrize("backend", FAST_BACKENDS)
@pytest.mark.parametrize(("seed", "size"), [(0, 32), (2, 32), (4, 7), (5, 70)])
def test_weights_flipped_in_place_equal_weights_packed_anew(backend, seed, size):
    rng = np.random.default_rng(seed)
    limits = (150, 9) if backend == "cpu" else (12, 2)
    layer, x = random_case(rng, random_readout(rng, size, "clip"), *limits)
    device = torch.device("cuda" if backend == "triton" and HAS_GPU else "cpu")
    faults = CellFaults(0.1, 0.1, 0.2) if seed % 4 else CellFaults()
    array = TrainableArray(layer, open_backend(backend), device)
    array.put_on(faults.with_faults(layer, 0))
    for _ in range(2):
        latent = rng.standard_normal(layer.weights.shape)
        array.follow(torch.tensor(latent, device=device))
    weights, ones = np.sign(latent).astype(np.int8) * np.abs(layer.weights), 0 * layer.scale + 1
    expected = evaluate(
        faults.with_faults(replace(layer, weights=weights, scale=ones, bias=0 * ones), 0),
        x,
        Noise(),
    )
    np.testing.assert_array_equal(array.sums(torch.tensor(x, device=device)).cpu(), expected)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.bfloat16, 1e-2)])
def test_an_analog_layer_has_the_gradient_of_the_exact_product(dtype, tolerance, monkeypatch):
    monkeypatch.setattr("capmin_compiler.training.arrays.fast_dtype", lambda device: dtype)
    rng, window = np.random.default_rng(0), Window((3, 3), (2, 1), pads=(1, 1, 1, 1))
    weights, ones = rng.choice(np.int8([-1, 1]), (6, 18)), np.ones(6, np.float32)
    layer = SubMacLayer("conv", 0, weights, ones, 0 * ones, Readout.clipping(8, 0, 8), window, 2)
    array = TrainableArray(layer, open_backend("reference"), CPU)
    module = TrainableLayer(layer, array, torch.nn.Parameter(array.signs.clone()))
    module.start_from(torch.zeros(6), torch.ones(6))

    def plain(x):
        y = torch.conv2d(x, module.latent.view(6, 2, 3, 3), None, (2, 1), 1, 1, 2)
        return torch.nn.functional.batch_norm(y, None, None, module.unit, training=True, eps=0.01)

    x = torch.tensor(rng.choice(np.float32([-1, 1]), (5, 4, 6, 6)), requires_grad=True)
    seed = torch.tensor(rng.random((5, 6, 3, 6), np.float32))
    found, expected = (torch.autograd.grad(f(x), (x, module.latent), seed) for f in (module, plain))
    for own, exact in zip(found, expected, strict=True):
        assert (own - exact).abs().max() <= tolerance * exact.abs().max()


def losses_of(model, x, steps):
    """Full batches towards the exact model."""
    graph, feed = TrainingGraph(model, CPU), model.feed(model.load_data(x, "test"))
    size = model.graph().fixed_batch_size or len(x)
    batches = [feed(start, start + size) for start in range(0, len(x), size)]
    graph.check(batches[0], model.scorer.output)
    graph.start_from(batches)
    before = torch.cat(list(map(graph.eval(), batches))).detach().numpy()
    wanted = torch.tensor(Simulator(model.with_exact_readouts()).run(x)).float()
    optimiser, losses = torch.optim.Adam(graph.parameters(), 5e-4), []
    for _ in range(steps):
        optimiser.zero_grad()
        losses.append((torch.cat(list(map(graph.train(), batches))) - wanted).square().mean())
        losses[-1].backward()
        optimiser.step()
        graph.after_step()
    return before, [loss.item() for loss in losses], graph


@needs_shared
@pytest.mark.parametrize("name", LOWERED)
def test_every_case_starts_at_the_simulators_output_and_learns(name):
    model = capmin_compiler.compile(FOLDERS[name] / "model.onnx", clip="14:18")
    x = np.load(FOLDERS[name] / "expected.npz")["x"]
    before, losses, graph = losses_of(model, x, 14 * (learns := "open" not in FOLDERS[name].parts))
    expected = Simulator(model).run(x)
    tolerance = (2e-2 if x.dtype == np.float16 else 1e-4) * max(1, np.abs(expected).max())
    differing = (np.abs(before - expected) > tolerance).reshape(len(x), -1).any(axis=1)
    assert differing.sum() <= CASES[name]["rows_allowed_to_differ"]
    if learns:  # flipping signs makes the loss jump, so it need not fall each step
        assert min(losses[1:]) < losses[0]
        assert all(module.latent.grad.any() for module in graph.analog)


BINARIZERS = {
    "sign": lambda net, x: net.Sign(x),
    "sign twice": lambda net, x: net.Sign(net.Add(net.Sign(x), 0.1)),
    "less": lambda net, x: net.Where(net.Less(x, 0.2), -0.5, 0.5),
    "not": lambda net, x: net.Sub(
        net.Mul(net.Cast(net.Not(net.LessOrEqual(x, 0.0)), to=1), 2.0), 1.0
    ),
    "quotient": lambda net, x: net.Div(shifted := net.Add(x, 0.01), net.Abs(shifted)),
    "masked": lambda net, x: net.Where(
        net.LessOrEqual(y := net.Where(net.Greater(x, 0.0), 1.0, x), 0.0), -1.0, y
    ),
    "ternary": lambda net, x: net.Round(net.Clip(x, -1.0, 1.0)),
    "round": lambda net, x: net.Round(net.Clip(x, 0.0, 1.0)),
}


def two_layers(between):
    net = Net()
    x = net.Mul(net.MatMul(net.Sign(net.input("n", 40)), net.signs(40, 48)), 0.1)
    return capmin_compiler.compile(
        net.model(net.MatMul(between(net, x), np.abs(net.signs(48, 3)))), method="exact"
    )


@pytest.mark.parametrize("name", BINARIZERS)
def test_the_gradient_passes_each_binarizer_the_right_way(name):
    graph = TrainingGraph(two_layers(BINARIZERS[name]), CPU)
    x = [np.float32(Net().normal(64, 40))]
    graph.start_from([x])
    graph.analog[1].start_from(torch.zeros(3), torch.ones(3))
    graph.train()([x[0][:8]]).sum().backward()
    rises = graph.analog[0].shift.grad
    assert rises.min() >= 0
    assert rises.mean() > 0


def test_an_op_without_a_gradient_freezes_what_stands_before_it():
    model = two_layers(lambda net, x: net.Sign(net.Softsign(x, name="odd")))
    with pytest.warns(CapminWarning, match="the Softsign 'odd' has no gradient"):
        before, _, graph = losses_of(model, x := np.float32(Net().normal(32, 40)), 1)
    np.testing.assert_array_equal(before, Simulator(model).run(x))
    assert [module.latent.grad is None for module in graph.analog] == [True, False]


def test_retraining_helps_and_leaves_an_ordinary_file_that_remembers_it(cli):
    x, y = (small_cnn_data()[key][np.arange(400) % 25] for key in ("x_train", "y_train"))
    np.savez("data.npz", x_train=x, y_train=y, x_test=x[:25], y_test=y[:25])
    model = capmin_compiler.compile("model.onnx", data="data.npz", **ONE_CYCLE)
    model.save("model.capmin.onnx")
    result = cli.json(*RETRAIN, "--epochs", 8, "--batch-size", 40, "--learning-rate", 0.01)
    train = (x, y)
    assert (
        Simulator("out.onnx").evaluate(train).accuracy
        > Simulator(model).evaluate(train).accuracy + 0.1
    )
    run = cli.json("run", "out.onnx", "--data", "data.npz", "--budget", 5)
    assert (run["accuracy"], run["target_accuracy"]) == (result["accuracy"], pytest.approx(0.95))
    record = cli.json("inspect", "out.onnx")["retraining"]
    assert (record["data"], record["samples"], record["held_out"]) == ("data.npz", 360, 40)
    assert record["merits"][record["epoch"] - 1] > record["start_merit"]
    retrained = LoweredModel.load("out.onnx")
    for old, new in zip(model.layers, retrained.layers, strict=True):
        assert (old.readout, old.order.tolist()) == (new.readout, new.order.tolist())
        assert (old.weights != new.weights).any()
    assert not list(Path().glob("*.checkpoint"))


@pytest.mark.parametrize("rate", [0.002, 1])
def test_the_start_is_kept_where_no_epoch_beats_it(cli, rate):
    cli.ok("compile", "model.onnx", "--method", "exact")
    said = cli.ok(*RETRAIN, "--epochs", 2, "--learning-rate", rate)
    assert "No epoch is clearly better" in said
    assert cli.json("run", "out.onnx", "--data", "data.npz")["accuracy"] == 1


def test_with_nothing_held_out_the_last_epoch_is_kept(cli):
    cli.ok("compile", "model.onnx", "--method", "exact")
    found = cli.json(*RETRAIN, "--epochs", 2, "--hold-out", 0, "--learning-rate", 0.1)
    assert [found["retraining"][key] for key in ("epoch", "held_out", "samples")] == [2, 0, 400]
    assert found["accuracy"] < found["source_accuracy"]


def test_an_earlier_epoch_must_be_clearly_better_than_the_last():
    last = np.tile([1.0, 1, 1, 0], 250)
    lucky = np.roll(last, 1)
    lucky[:16] = 1
    assert lucky.mean() > last.mean()
    assert not clearly_better(lucky, last)
    assert clearly_better(np.ones(1000), last)


def test_an_op_that_differs_from_run_is_named_and_left_to_onnxruntime(monkeypatch):
    monkeypatch.setitem(OPS, "Neg", lambda node, x: x)
    model = two_layers(lambda net, x: net.Sign(net.Neg(x, name="odd")))
    with pytest.warns(CapminWarning, match="the Neg 'odd' gives other results"):
        before, _, _ = losses_of(model, x := np.float32(Net().normal(32, 40)), 1)
    np.testing.assert_array_equal(before, Simulator(model).run(x))


def test_a_tables_values_learn():
    options = {"method": "codesign", "drive": "direct", "charge_cycles": 60.5}
    model = capmin_compiler.compile(small_cnn(), data=X, **options)
    learnt = losses_of(model, X[:32], 4)[2].tables.changes.values()
    assert [bool(changes.any()) for changes in learnt] == [True] * 3


def test_class_folders_are_compared_with_run_on_the_same_samples(cli):
    for number, (x, label) in enumerate(zip(X[:60], small_cnn_data()["y_train"], strict=False)):
        Path(f"train/{label}").mkdir(parents=True, exist_ok=True)
        np.save(f"train/{label}/{number}.npy", x)
    cli.ok("compile", "model.onnx")
    cli.ok(*RETRAIN[:3], "train", "-o", "out.onnx", "--epochs", 1, "--batch-size", 16)
    assert "other outputs" not in cli.err


def test_training_on_a_test_split_is_told(cli):
    np.savez("data.npz", x_test=X[:40], y_test=small_cnn_data()["y_train"][:40])
    cli.ok("compile", "model.onnx")
    cli.ok(*RETRAIN, "--epochs", 1)
    assert "has only a test split" in cli.err


def test_a_stopped_run_on_chips_and_unlabelled_data_resumes_to_the_same_file(cli, monkeypatch):
    monkeypatch.setattr("capmin_compiler.training.checkpoints.CHECKPOINT_SECONDS", 0)
    circuit = Circuit(chip_current_sigma=0.05)
    model = capmin_compiler.compile("model.onnx", levels=6, sigma=0.03, circuit=circuit)
    settings = {"epochs": 2, "batch_size": 120}

    def stop(task, done, total):
        if (task, done) == ("Retraining", 4):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        training.retrain(model, X, "resumed.onnx", progress=stop, **settings)
    with pytest.raises(capmin_compiler.OptionError, match=r"other settings \(seed\)"):
        training.retrain(model, X, "resumed.onnx", seed=1, **settings)
    steps = []
    training.retrain(model, X, "resumed.onnx", progress=lambda *at: steps.append(at), **settings)
    assert [done for task, done, _ in steps if task == "Retraining"] == [5, 6]
    whole = training.retrain(model, X, "whole.onnx", **settings)
    assert Path("resumed.onnx").read_bytes() == Path("whole.onnx").read_bytes()
    assert json.dumps(whole.model.describe()["retraining"]["source_accuracy"]) == "null"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (("model.onnx", "data.npz", "out.onnx"), "not been compiled"),
        (("model.capmin.onnx", "flat.npy", "out.onnx"), "samples have the shape"),
        (("model.capmin.onnx", "data.npz", "model.capmin.onnx"), "is also an input"),
    ],
)
def test_bad_input_is_refused(cli, change, words):
    capmin_compiler.compile(small_cnn()).save("model.capmin.onnx")
    np.save("flat.npy", np.zeros((9, 5)))
    cli.fails("retrain", change[0], "--data", change[1], "-o", change[2], saying=words)


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
@pytest.mark.parametrize("images", [37, slab_size() // 2])
def test_the_forward_sums_on_a_noisy_chip_equal_the_reference_after_flips(images, layout):
    data = small_cnn_data()["x_test"]
    design = capmin_compiler.compile(
        small_cnn(), data=data, circuit="sky130-race", accelerator="resident"
    )
    (chip,), _ = ChipPopulation(design).draw(0)
    layer = replace(chip.layers[0], scale=np.ones(20, "f4"), bias=np.zeros(20, "f4"))
    array = TrainableArray(layer, open_backend("cpu"), CPU)
    array.put_on(layer)
    rng = np.random.default_rng(0)
    array.follow(torch.tensor(rng.standard_normal(layer.weights.shape)))
    x = rng.choice(np.float32([-1, 1]), (images, 12, 4, 4))
    found = array.sums(torch.tensor(x).contiguous(memory_format=layout))
    np.testing.assert_array_equal(found, evaluate(array.now(layer), x, Noise()))
