"""Random networks, for the combinations of passes and fusions that nobody thought of."""

import os

import numpy as np
import pytest

import capmin_compiler
from capmin_compiler import Simulator
from tests.builders import Net, run_onnx
from tests.passes.test_frontend import BINARIZERS

SAMPLES = 5
KINDS = ("sign", "where", "cast", "sign twice", "integer where")


def random_network(seed):
    net = Net(seed=seed)
    rng, channels = net.rng, 10
    floats, signs = [(net.input("n", channels, 8, 8), 8)], []

    def recent(values):
        return values[-min(int(rng.geometric(0.7)), len(values))]

    def conv(x, weights=net.signs):
        side = int(rng.choice([1, 3]))
        return net.Conv(x, weights(channels, channels, side, side), pads=[side // 2] * 4)

    if rng.random() < 0.5:
        floats.append((conv("x", net.normal), 8))
    for _ in range(rng.integers(2, 7)):
        if not signs or rng.random() < 0.85:
            x, side = recent(floats)
            signs.append((BINARIZERS[rng.choice(KINDS)](net, x), side))
        x, side = recent(signs)
        if side > 2 and rng.random() < 0.15:
            x, side = net.MaxPool(x, kernel_shape=[2, 2], strides=[2, 2]), side // 2
            signs.append((x, side))
        y = conv(x)
        for step in rng.choice(["norm", "norm", "add", "add", "pool", "clip"], rng.integers(4)):
            if step == "norm":
                y = net.norm(y, channels)
            elif step == "add":
                other = recent(
                    [v for v in (signs if rng.random() < 0.7 else floats) if v[1] == side]
                    or [(y, side)]
                )[0]
                if other in dict(signs) and rng.random() < 0.4:
                    other = net.norm(conv(other), channels)
                y = net.Add(*rng.permutation([y, other]).tolist())
            elif step == "clip":
                y = net.Clip(y, -2.0, 1.0)
            elif side > 2:
                y, side = net.MaxPool(y, kernel_shape=[2, 2], strides=[2, 2]), side // 2
        floats.append((y, side))
    y, side = floats[-1]
    y = net.Sign(net.Flatten(y)) if rng.random() < 0.5 else net.Flatten(net.bipolar(y))
    extra = [recent(floats[1:] + signs)[0]] * (rng.random() < 0.3)
    return net.model(net.MatMul(y, net.signs(channels * side**2, 4)), *extra)


def outputs(model, backend, x):
    found = Simulator(model, backend).run(x)
    return found if isinstance(found, list) else [found]


@pytest.mark.parametrize("seed", range(int(os.environ.get("FUZZ_ROUNDS", "20"))))
def test_random_networks_equal_onnxruntime_and_the_reference(seed):
    source = random_network(seed)
    x = np.random.default_rng(seed).standard_normal((SAMPLES, 10, 8, 8), np.float32)
    exact, clipped = (capmin_compiler.compile(source, clip=clip) for clip in ("0:32", "13:18"))
    for found, expected in zip(
        outputs(exact, "cpu", x) + outputs(clipped, "cpu", x),
        run_onnx(source, x) + outputs(clipped, "reference", x),
        strict=True,
    ):
        np.testing.assert_array_equal(found, expected)
