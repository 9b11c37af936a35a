"""Every fast back end equals the reference, bit for bit."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr

import capmin_compiler
from capmin_compiler import Readout, Simulator
from capmin_compiler.ops.chip_readouts import ChipReadouts
from capmin_compiler.ops.draws import Noise
from capmin_compiler.runtime.backend import Batch
from capmin_compiler.runtime.cpu.machine import host
from capmin_compiler.runtime.select import open_backend
from tests.builders import (
    READOUT_KINDS,
    gemm_layer,
    random_case,
    random_readout,
    small_cnn,
    small_cnn_data,
    with_random_faults,
)
from tests.conftest import FAST_BACKENDS, HAS_GPU, TRITON, python

SIZES = (2, 3, 7, 16, 20, 32, 32, 33, 64, 127, 128, 129, 255, 256, 700, 1024)
CHIPS = [
    (32, 2, False, False),
    (32, 20, False, True),
    (7, 5, True, True),
    (32, 4, True, False),
    (200, 6, False, True),
]


def simulate(name, layer, x, noise=Noise(), first=0, count=False):
    backend = open_backend(name)
    histograms = {layer.index: np.zeros(layer.array_size + 1, np.int64)} if count else None
    y = backend.sub_mac(layer)(backend.upload(x), Batch(first, len(x), noise, histograms))
    return backend.download([y])[0], histograms and histograms[layer.index]


def assert_conforms(name, *case, **options):
    for found, expected in zip(
        simulate(name, *case, **options), simulate("reference", *case, **options), strict=True
    ):
        np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize("seed", range(48))
def test_random_layers_equal_the_reference_on_the_cpu(seed):
    assert_a_random_layer_conforms("cpu", seed)


@pytest.mark.parametrize("backend", TRITON)
@pytest.mark.parametrize("seed", range(48) if HAS_GPU else [*range(1, 41, 2), 45])
def test_random_layers_equal_the_reference_on_triton(backend, seed):
    """The interpreter gets a share. `under_ptx all` runs every seed."""
    assert_a_random_layer_conforms(backend, seed)


def assert_a_random_layer_conforms(backend, seed):
    rng = np.random.default_rng(seed)
    size, kind = SIZES[seed // 3], READOUT_KINDS[(seed + seed // 6) % 6]
    # Triton's interpreter is slow, and pays by the block.
    limits = (150, 40) if backend == "cpu" else (36, 4) if size < 100 else (12, 2)
    layer, x = random_case(rng, random_readout(rng, size, kind), *limits)
    noise = Noise(int(rng.integers(2**40)), "chip" if seed % 5 == 0 else "read")
    first = int(rng.choice([0, 77, 2**33]))
    layer = with_random_faults(rng, layer) if seed % 7 in (1, 2, 3) else layer
    assert_conforms(backend, layer, x, noise, first, count=seed % 4 == 1)


@pytest.mark.parametrize("backend", FAST_BACKENDS)
@pytest.mark.parametrize(
    ("size", "readings", "noisy", "per_tile"),
    CHIPS,
)
def test_a_chips_neurons_equal_the_reference(backend, size, readings, noisy, per_tile):
    rng = np.random.default_rng(size + readings)
    limits = (150, 40) if backend == "cpu" else (12, 2)
    layer, x = random_case(rng, Readout.clipping(size, 0, size), *limits)
    p_maps = rng.dirichlet(np.ones(readings), (5, size + 1))
    if not noisy:
        p_maps = np.eye(readings)[np.sort(p_maps.argmax(axis=-1))]
    values = rng.uniform(0, size, (5, readings))
    assignment = rng.integers(0, 5, (layer.channels, layer.tiles if per_tile else 1))
    chip = replace(layer, neurons=ChipReadouts.of(p_maps, values, assignment))
    assert_conforms(backend, chip, x, Noise(3), 77)
    if not (noisy or per_tile):
        y, axis = simulate(backend, chip, x)[0], 1 if layer.window.rank else -1
        for neuron in range(5):
            alone = replace(layer, readout=Readout(p_maps[neuron], values[neuron]))
            own = np.flatnonzero(assignment == neuron)
            np.testing.assert_array_equal(
                y.take(own, axis), simulate("reference", alone, x)[0].take(own, axis)
            )


@pytest.mark.parametrize("backend", FAST_BACKENDS)
@pytest.mark.parametrize(
    ("size", "doubt", "by_sum"),
    [
        (32, 0.2, False),
        (32, 0.2, True),
        (32, 0, True),
        (7, 0.2, True),
        (200, 0.2, True),
        (64, 9, True),
    ],
)
def test_one_bit_neurons_equal_the_reference(backend, size, doubt, by_sum):
    rng = np.random.default_rng([size, by_sum, int(10 * doubt)])
    limits = (150, 40) if backend == "cpu" else (12, 2)
    layer, x = random_case(rng, Readout.clipping(size, 0, size), *limits)
    rows = np.arange((size + 1) * (1 + by_sum))
    ones = ndtr((rows - rng.normal(rows.mean(), 1.5, (8, 1))) / (doubt or 1e-9))
    assignment = np.arange(layer.channels)[:, None] % 8
    p_maps, values = np.stack([1 - ones, ones], axis=-1), size / 2 + np.array([[-2.5, 3]])
    chip = replace(layer, neurons=ChipReadouts.of(p_maps, values, assignment, by_sum, by_sum))
    assert_conforms(backend, with_random_faults(rng, chip) if size == 7 else chip, x, Noise(3), 511)


@pytest.mark.parametrize("backend", FAST_BACKENDS)
@pytest.mark.parametrize(("size", "top"), [(32, 31), (32, 32), (128, 128), (255, 255), (256, 256)])
def test_long_sums_of_extreme_levels_do_not_overflow(backend, size, top):
    tiles = 300 if backend == "cpu" else 3
    weights = np.ones((3, size * tiles), np.int8) * np.array([[1], [-1], [1]], np.int8)
    x = np.ones((2, weights.shape[1]), np.float32) * np.array([[1], [-1]], np.float32)
    for alternate in (False, True):
        layer = gemm_layer(weights, Readout.clipping(size, 0, top), alternate=alternate)
        assert_conforms(backend, layer, x)


@pytest.mark.parametrize("backend", FAST_BACKENDS)
def test_the_default_design_under_variation_equals_the_reference(backend):
    model, x = capmin_compiler.compile(small_cnn(), sigma=0.05), small_cnn_data()["x_test"][:9]
    np.testing.assert_array_equal(
        Simulator(model, backend).run(x, seed=4), Simulator(model, "reference").run(x, seed=4)
    )


@pytest.mark.parametrize("variation", ["read", "chip"])
def test_one_seed_gives_one_result_however_it_is_run(variation):
    model, x = capmin_compiler.compile(small_cnn(), sigma=0.05), small_cnn_data()["x_train"][:300]
    expected = Simulator(model, "reference").run(x, 5, variation)
    for backend in ("cpu", "reference"):
        for batch_size in (1, 7, 256):
            for threads in (1, 2):
                found = Simulator(model, backend, threads, batch_size=batch_size).run(
                    x, 5, variation
                )
                np.testing.assert_array_equal(found, expected)
    assert not np.array_equal(Simulator(model).run(x, 6, variation), expected)


@pytest.mark.parametrize(
    ("cpu", "features", "lanes"),
    [("generic", "", 16)]
    + [("haswell", "+avx2,+fma", 32), ("nehalem", "+ssse3", 16)] * ("+avx2" in host().features),
)
def test_narrower_instruction_sets_equal_the_reference(cpu, features, lanes):
    seeds = range(1, 48, 6) if lanes == 32 else (13, 39)
    script = f"""
from capmin_compiler.runtime.cpu.jit import target
from tests.runtime.test_conformance import *
assert target().lanes == {lanes}
for seed in {seeds}:
    assert_a_random_layer_conforms("cpu", seed)
test_the_default_design_under_variation_equals_the_reference("cpu")
test_a_chips_neurons_equal_the_reference("cpu", 32, 20, False, True)
from tests.runtime import test_sample_parallel
for seed in {(1, 2, 3) if lanes == 32 else (3,)}:
    test_sample_parallel.assert_conforms(*test_sample_parallel.random_case(seed), count=seed == 3)
"""
    done = python("-c", script, env={"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features})
    assert done.returncode == 0, done.stderr
