"""Random elementwise chains: what the analysis claims holds, and it finds the binary ones."""

import numpy as np
import onnx
import onnx_ir as ir

from capmin_compiler.passes.analysis.diagnostics import input_scale, scales
from capmin_compiler.passes.analysis.value_sets import ValueSets
from tests.builders import Net, run_onnx

NUMBERS = (-2.0, -1.0, -0.5, 0.0, 0.0, 0.1, 0.5, 1.0, 1.0, 2.0, 3.0)
COMPARISONS = ("Greater", "GreaterOrEqual", "Less", "LessOrEqual")


def random_chain(rng):
    net = Net()
    values = [net.input("n")]

    def number():
        return float(rng.choice(NUMBERS))

    def mask():
        return getattr(net, rng.choice(COMPARISONS))(str(rng.choice(values[-2:])), number())

    def quantised(x):
        scale, zero = float(rng.choice([0.5, 1.0, 1 / 127])), np.int8(0)
        return net.DequantizeLinear(net.QuantizeLinear(x, scale, zero), scale, zero)

    steps = [
        lambda x: getattr(net, rng.choice(["Sign", "Round", "Floor", "Ceil"]))(x),
        lambda x: getattr(net, rng.choice(["Abs", "Neg", "Relu", "Tanh", "Sigmoid", "LeakyRelu"]))(
            x
        ),
        lambda x: getattr(net, rng.choice(["Add", "Sub", "Mul", "Min", "Max"]))(x, number()),
        lambda x: getattr(net, rng.choice(["Add", "Sub", "Mul", "Min", "Max"]))(
            x, str(rng.choice(values))
        ),
        lambda x: net.Div(x, float(rng.choice([-2, 0.5, 3]))),
        lambda x: net.Clip(x, *sorted([number(), number()])),
        lambda x: net.Where(mask(), number(), x),
        lambda x: net.Where(mask(), number(), number()),
        lambda x: net.Cast(net.Not(mask()), to=1),
        lambda x: net.Mul(net.Cast(net.And(mask(), mask()), to=1), x),
        quantised,
    ]
    for _ in range(rng.integers(1, 7)):
        values.append(steps[rng.integers(len(steps))](values[-1]))
    return onnx.shape_inference.infer_shapes(net.model(values[-1]))


def trial_inputs():
    """Every edge that those numbers can make, with the floats on both sides, and all magnitudes."""
    edges = np.unique(np.arange(-24 * 60, 24 * 60 + 1) / 120).astype(np.float32)
    sizes = np.geomspace(1e-44, 1e9, 2000).astype(np.float32)
    beside = [np.nextafter(edges, np.float32(side)) for side in (-np.inf, np.inf)]
    return np.concatenate([edges, *beside, sizes, -sizes])


def test_claims_hold_under_onnxruntime_and_binary_chains_are_found():
    x, binary, found = trial_inputs(), 0, 0
    for seed in range(600):
        model = random_chain(np.random.default_rng(seed))
        graph, taken = ir.from_proto(model).graph, np.unique(run_onnx(model, x)[0])
        sets, output = ValueSets(graph), graph.outputs[0]
        if (claimed := sets.of(output)) is not None:
            assert np.isclose(taken[:, None], claimed, 1e-6, 0).any(axis=1).all(), seed
        else:
            low, high = sets.bounds(output)
            assert low[0] - 1e-6 <= taken.min() <= taken.max() <= high[0] + 1e-6, seed
        if len(taken) > 1 and scales(taken[None]) is not None:
            binary += 1
            found += input_scale(sets, output) is not None
    assert binary > 100
    assert found >= 0.95 * binary
