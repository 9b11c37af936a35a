"""The bit-sliced kernel equals the reference, and runs where it should."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr

import capmin_compiler
from capmin_compiler import Readout, Simulator
from capmin_compiler.ops.chip_readouts import ChipReadouts
from capmin_compiler.ops.draws import Noise
from capmin_compiler.runtime.cpu.sample_parallel.bits import slab_size
from capmin_compiler.runtime.cpu.sample_parallel.layer import SampleParallelLayer
from capmin_compiler.runtime.select import open_backend
from capmin_compiler.simulation.engine import Engine
from tests.builders import Net, with_random_faults

SIZES = (32, 32, 256, 2, 7, 31, 33, 100)
FORMS = ("ExactForm", "ComparatorForm", "ClipForm", "StepFunctionForm")


@pytest.fixture
def forms(monkeypatch):
    """The names of the forms that ran."""
    ran, call = set(), SampleParallelLayer.__call__

    def spy(self, *arguments):
        ran.add(type(self.kernel.form).__name__)
        return call(self, *arguments)

    monkeypatch.setattr(SampleParallelLayer, "__call__", spy)
    return ran


def network(rng, activation=Net.bipolar):
    net, channels = Net(), int(rng.choice([9, 20, 40]))
    window = {"pads": rng.integers(0, 3, 4).tolist(), "strides": rng.integers(1, 3, 2).tolist()}
    x = net.Conv(activation(net, net.input("n", 11, 7, 6)), net.signs(channels, 11, 3, 2), **window)
    x = net.norm(x, channels)
    if rng.random() < 0.5:
        x = net.norm(net.MaxPool(x, kernel_shape=[2, 2], strides=[2, 2]), channels)
    x = net.Conv(activation(net, x), net.signs(12, channels, 2, 2), pads=[1, 1, 0, 0])
    x = net.Flatten(activation(net, net.norm(x, 12)))
    size = len(Simulator(capmin_compiler.compile(net.model(x))).run(np.ones((1, 11, 7, 6)))[0])
    x = activation(net, net.norm(net.MatMul(x, net.signs(size, 150)), 150))
    return net.model(net.MatMul(x, net.signs(150, 5)))


def on_a_chip(layer, form, rng):
    size, levels = layer.array_size, np.arange(layer.array_size + 1)
    if form == "ExactForm":
        return layer
    if form == "ClipForm":
        return replace(layer, readout=Readout.clipping(size, size // 3, 2 * size // 3 + 1))
    stairs = 1 if form == "ComparatorForm" else int(rng.integers(2, 15))
    if by_sum := rng.random() < 0.4:
        levels = np.arange(2 * size + 2) / 2
    edges = rng.normal(size / 2, size**0.5, (5, stairs, 1))
    edges[0], edges[1, 0] = size + 1, 0  # a neuron that never fires, and a stair that always does
    p_maps = np.eye(stairs + 1)[(levels >= edges).sum(axis=1)]
    per_tile = rng.random() < 0.5
    steps = 1.5 if per_tile else rng.integers(1, 9, (5, 1)) / 4
    values = (
        size / 2 + rng.integers(-4, 4, (5, 1)) / 8 + steps * (np.arange(stairs + 1) - stairs / 2)
    )
    assignment = rng.integers(0, 5, (layer.channels, layer.tiles if per_tile else 1))
    return replace(layer, neurons=ChipReadouts.of(p_maps, values, assignment, by_sum))


def assert_conforms(model, x, noise=Noise(), count=False, backend="cpu"):
    def run(backend):
        engine, samples = Engine(open_backend(backend), 1, len(x)), model.load_data(x, "test")
        (result,) = engine.stream(model, samples, noise, count_levels=count)
        return [*result.outputs, *result.histograms.values()]

    for found, expected in zip(run(backend), run("reference"), strict=True):
        np.testing.assert_array_equal(found, expected)


def random_case(seed):
    rng = np.random.default_rng(seed)
    options = {"array_size": SIZES[seed // 4], "method": "exact", "parity": seed % 3 > 0}
    options["alternate"] = seed // 4 % 2 == 1
    model = capmin_compiler.compile(network(rng), **options)
    layers = [on_a_chip(layer, FORMS[seed % 4], rng) for layer in model.layers]
    if seed % 5 == 0:
        layers = [replace(x, order=rng.permutation(x.reduction_length)) for x in layers]
    if seed % 3 == 2:
        layers = [with_random_faults(rng, layer) for layer in layers]
    images = slab_size() + int(rng.integers(-40, 40))
    return replace(model, layers=tuple(layers)), rng.standard_normal((images, 11, 7, 6), np.float32)


@pytest.mark.parametrize("seed", range(4 * len(SIZES)))
def test_random_networks_equal_the_reference(seed, forms):
    assert_conforms(*random_case(seed))
    assert FORMS[seed % 4] in forms or (forms and (SIZES[seed // 4] == 2 or seed % 3 == 2))


def with_noisy_neurons(layer, readings, doubt, rng):
    size, by_sum = layer.array_size, bool(rng.integers(2))
    levels = np.arange(2 * size + 2) / 2 if by_sum else np.arange(size + 1)
    edges = np.sort(rng.normal(size / 2, readings / 3, (5, 1, readings - 1)))
    p_maps = np.diff(ndtr((edges - levels[:, None]) / doubt), prepend=0, append=1)
    values = size / 2 + rng.permuted(np.tile(np.arange(readings) - readings / 2, (5, 1)), axis=1)
    values = np.sort(values) if readings == 2 else values
    assignment = rng.integers(0, 5, (layer.channels, rng.choice([1, layer.tiles])))
    return replace(layer, neurons=ChipReadouts.of(p_maps, values, assignment, by_sum, True))


@pytest.mark.parametrize(
    ("size", "readings", "doubt", "form"),
    [
        (32, 2, 0.2, "NoisyComparatorForm"),
        (32, 2, 2, "LookupForm"),
        (32, 40, 0.4, "LookupForm"),
        (7, 5, 3, "LookupForm"),
        (256, 9, 0.2, "LookupForm"),
    ],
)
def test_neurons_that_draw_in_strips_equal_the_reference(size, readings, doubt, form, forms):
    rng = np.random.default_rng([size, readings])
    source = network(rng, lambda net, x: net.Sign(x))
    model = capmin_compiler.compile(source, array_size=size, method="exact", alternate=size == 32)
    layers = [with_noisy_neurons(layer, readings, doubt, rng) for layer in model.layers]
    if readings == 5:
        layers = [with_random_faults(rng, layer) for layer in layers]
    model = replace(model, layers=tuple(layers))
    x = rng.standard_normal((700, 11, 7, 6), np.float32)
    x[[3, 600], 3:5] = 0
    found = [
        np.concatenate(
            [r.outputs[0] for r in engine.stream(model, model.load_data(x, "test"), Noise(7))]
        )
        for engine in (
            Engine(open_backend(name), 1, n)
            for name, n in (("reference", 300), ("cpu", slab_size()), ("cpu", 200))
        )
    ]
    np.testing.assert_array_equal(found[1:], found[:1] * 2)
    assert form in forms


@pytest.mark.parametrize("seed", [0, 1, 3, 6, 16, 27, 28])
def test_counted_levels_equal_the_reference(seed, forms):
    assert_conforms(*random_case(seed), count=True)
    assert forms


@pytest.mark.parametrize(
    ("options", "form"),
    [
        ({}, "StepFunctionForm"),
        (
            {"method": "codesign", "drive": "direct", "charge_cycles": 15.5, "read_cycles": 1},
            "ComparatorForm",
        ),
        ({"method": "codesign", "charge_cycles": 4.5}, "LookupForm"),
    ],
)
def test_a_frozen_chip_takes_the_draws_of_the_reference(options, form, forms):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((slab_size(), 11, 7, 6), np.float32)
    model = capmin_compiler.compile(network(rng), data=x[:20], sigma=0.05, **options)
    forms.clear()
    assert_conforms(model, x, Noise(5, "chip"))
    assert forms == {form}


def test_signs_of_zero_are_left_to_the_other_kernel(forms):
    rng = np.random.default_rng(0)
    model = capmin_compiler.compile(network(rng, lambda net, x: net.Sign(x)))
    x = rng.standard_normal((slab_size() - 3, 11, 7, 6), np.float32)
    for images in ([-1], [0, 40, 41], slice(100)):
        x[images, 3:5] = 0
        forms.clear()
        assert_conforms(model, x)
        assert_conforms(model, x, count=True)
        assert forms or images == slice(100)
    net = Net()
    y = net.Sign(net.MatMul(net.bipolar(net.input("n", 64)), net.signs(64, 40)))
    model = capmin_compiler.compile(net.model(net.MatMul(y, net.signs(40, 3))))
    forms.clear()
    assert_conforms(model, rng.standard_normal((slab_size(), 64), np.float32))
    assert not forms
