"""Runs the kernels' compiled PTX on the CPU, behind Triton's own JIT and autotuner.

    PTX_ARCH=90 python -m tests.runtime.under_ptx [all]

It needs the driver in ../shared/tools, which checks the bounds of every access.
"""

import os
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np

sys.path.append(str(Path(__file__).parents[3] / "shared/tools"))
sys.dont_write_bytecode = True

import ptx_driver

import capmin_compiler
from capmin_compiler import Simulator
from capmin_compiler.demo import designs
from capmin_compiler.ops.draws import FIRST_MULTIPLIER
from capmin_compiler.runtime.triton import launching, layer
from tests.builders import small_cnn, small_cnn_data

HASH = str(FIRST_MULTIPLIER - 2**32)


def assert_same(model, x, variation="read", **options):
    found, expected = (
        Simulator(model, backend, **options).run(x, 3, variation)
        for backend in ("triton", "reference")
    )
    np.testing.assert_array_equal(found, expected)


def a_few():
    x = small_cnn_data()["x_test"][:3]
    varied = capmin_compiler.compile(small_cnn(), sigma=0.05)
    assert_same(varied, x, "chip")
    assert not any(HASH in text for text in _loaded()), "a hash"
    assert_same(varied, x)
    assert any(HASH in text for text in _loaded())


def _loaded():
    return [Path(launcher.path).read_text() for launcher in ptx_driver.LOADED]


def tuning():
    """Small launches tune nothing, two threads can tune at once, and the choice is kept on disk."""
    model, x = capmin_compiler.compile(small_cnn()), small_cnn_data()["x_test"][:3]
    tuner = launching.shared_tuner()
    assert_same(model, x)
    assert not tuner.cache
    with mock.patch.object(layer, "FEWEST_TUNED_SUB_MACS", 1), ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda count: assert_same(model, x[:count]), (1, 3)))
        assert len({key[0] for key in tuner.cache}) > 1, "the rows are no part of the key"
        tuner.cache.clear()
        ptx_driver.LOG.clear()
        assert_same(model, x)
    assert len(ptx_driver.LOG) <= 2 * len(model.layers) + 1, "it tuned again"


def everything():
    with mock.patch.dict(os.environ):  # the tests' settings would choose the interpreter
        from tests.runtime import test_conformance as suite
        from tests.runtime import test_fusion as fusion
        from tests.runtime import test_sample_parallel as networks

    for seed in range(48):
        suite.assert_a_random_layer_conforms("triton", seed)
    for case in suite.CHIPS:
        suite.test_a_chips_neurons_equal_the_reference("triton", *case)
    for name in fusion.FUSED:
        x = np.random.default_rng(0).standard_normal((5, 9, 7, 7), np.float32)
        assert_same(fusion.compiled(fusion.FUSED[name], clip=(13, 18)), x)
    for seed in (1, 3, 17):
        model, x = networks.random_case(seed)
        networks.assert_conforms(model, x[:3], count=seed == 3, backend="triton")
    with tempfile.TemporaryDirectory() as folder:
        designs.unpack(Path(folder))
        x = np.load(Path(folder, designs.DATA))["x_test"][:2]
        for variation, sigma in (("read", 0), ("read", 0.05), ("chip", 0.05)):
            assert_same(
                capmin_compiler.compile(Path(folder, designs.MODEL), sigma=sigma), x, variation
            )
        assert_same(Path(folder, designs.RETRAINED), x, calibrate=True)


if __name__ == "__main__":
    a_few()
    if ptx_driver.ARCH == 80 or "all" in sys.argv:
        tuning()
    if "all" in sys.argv:
        everything()
    sys.stdout.write(f"{len(ptx_driver.LOADED)} kernels equal the reference\n")
