import numpy as np
import pytest
from onnx import TensorProto, helper

from capmin_compiler import Readout
from capmin_compiler.ops import nodes
from capmin_compiler.ops.bodies import function_body
from capmin_compiler.ops.draws import Noise
from capmin_compiler.ops.submac import evaluate
from tests.builders import gemm_layer, random_case, random_readout, run_onnx


def stock_output(layer, x, opset=18):
    node, tensors = nodes.to_node(layer, "x", "y")
    ports = [[helper.make_tensor_value_info(name, TensorProto.FLOAT, None)] for name in "xy"]
    model = helper.make_model(
        helper.make_graph([node], "test", *ports, tensors),
        opset_imports=[helper.make_opsetid("", opset), helper.make_opsetid(nodes.DOMAIN, 1)],
        functions=[
            function_body(node.op_type, opset, not layer.readout.is_deterministic, layer.alternate)
        ],
        ir_version=10,
    )
    return run_onnx(model, x)[0]


@pytest.mark.parametrize("seed", range(24))
def test_the_function_body_and_the_stored_node_equal_the_reference(seed):
    rng = np.random.default_rng(seed)
    readout = random_readout(
        rng, int(rng.integers(2, 70)), ["clip", "table", "fractional"][seed % 3]
    )
    layer, x = random_case(rng, readout, 12, 3)
    expected = evaluate(layer, x, Noise())
    np.testing.assert_array_equal(stock_output(layer, x, [13, 18, 22][seed // 8]), expected)
    node, tensors = nodes.to_node(layer, "x", "y")
    stored = nodes.from_node(node, {tensor.name: tensor for tensor in tensors})
    np.testing.assert_array_equal(evaluate(stored, x, Noise()), expected)


def test_the_function_body_samples_a_random_p_map():
    layer = gemm_layer([[1, 1]], Readout([[0.2, 0.3, 0.5]] * 3, [0, 1, 2]))
    y = stock_output(layer, np.ones((20000, 2), np.float32))
    np.testing.assert_allclose(
        [np.mean(y == value) for value in (-2, 0, 2)], [0.2, 0.3, 0.5], atol=0.025
    )
