"""Spikes and weights in the forms that spiking libraries export."""

import numpy as np
import pytest
from onnx import TensorProto

import capmin_compiler
from capmin_compiler import CapminWarning, DataError, Simulator
from tests.builders import Net, run_onnx, save
from tests.passes.test_frontend import assert_lowers

FLOAT, INT64 = TensorProto.FLOAT, TensorProto.INT64
X = np.float32(2 * Net(seed=5).normal(7, 24))


def compared(net, v):
    return net.Cast(net.Greater(v, 1.0), to=FLOAT)


def truncated(net, v):
    count = net.Cast(net.Cast(net.Div(v, 0.75), to=INT64), to=FLOAT)
    return net.Min(net.Mul(net.Cast(net.Greater(v, 0.0), to=FLOAT), count), 1.0)


def leaky(net, current, steps, fire=compared):
    v, spikes = current, []
    for _ in range(steps):
        spikes.append(fire(net, v))
        v = net.Add(net.Mul(net.Mul(v, net.Sub(1.0, spikes[-1])), 0.875), current)
    return spikes


@pytest.mark.parametrize("fire", [compared, truncated])
def test_every_step_on_a_constant_current_is_lowered(fire):
    net = Net()
    weights = net.signs(24, 4)
    sums = [net.MatMul(z, weights) for z in leaky(net, net.input("n", 24), 12, fire)]
    assert_lowers(net.model(net.Sum(*sums)), [X], layers=12)


@pytest.mark.parametrize(("factor", "layers"), [(1.0, 2), (2.0, 2), (0.5, 1)])
def test_logic_as_arithmetic_is_lowered_where_it_gives_spikes(factor, layers):
    net = Net()
    a = compared(net, net.input("n", 24))
    b = compared(net, net.MatMul(a, net.signs(24, 24)))
    joined = net.Sub(net.Add(a, b), net.Mul(net.Mul(a, factor), b))
    assert_lowers(net.model(net.MatMul(joined, net.signs(24, 3))), [X], layers)


@pytest.mark.parametrize(
    ("equation", "shape", "layers"),
    [
        ("ntc,oc->nto", (5, 6), 1),
        ("ntc,cto->no", (6, 4, 5), 1),
        ("ntc,tab->nbca", (4, 2, 3), 1),
        ("...c,co", (6, 5), 1),
        ("ot,ntc->noc", (5, 4), 1),
        ("ntc,tco->nto", (4, 6, 5), 0),
    ],
)
def test_einsum_with_binary_weights(equation, shape, layers):
    net = Net()
    x = net.Sign(net.input("n", 4, 6))
    operands = (net.signs(*shape), x) if equation[0] == "o" else (x, net.signs(*shape))
    outputs = net.Einsum(*operands, equation=equation), net.MatMul(x, net.signs(6, 2))
    assert_lowers(net.model(*outputs), [X.reshape(7, 4, 6)], layers + 1)


def test_masked_assignment_with_nonzero_and_scatter():
    net = Net()
    y = x = net.input("n", 24)
    for mask, number in ((net.GreaterOrEqual(x, 0.0), 1.0), (net.Less(x, 0.0), None)):
        places = net.Transpose(net.NonZero(mask), perm=[1, 0])
        count = net.Shape(places, end=1)
        update = net.Expand(number, count) if number else net.Sign(net.GatherND(x, places))
        y = net.ScatterND(y, places, update)
    lowered = assert_lowers(net.model(net.MatMul(y, net.signs(24, 3))), [X])
    assert not lowered.graph().fixed_batch_size


@pytest.mark.parametrize("batch", ["n", 1])
def test_a_record_with_time_first_comes_samples_first_and_scores_by_its_sum(batch):
    net = Net()
    weights, axis = net.signs(24, 4), np.array([0])
    steps = [net.MatMul(z, weights) for z in leaky(net, net.input(batch, 24), 3)]
    model = net.model(net.Concat(*(net.Unsqueeze(y, axis) for y in steps), axis=0))
    record = np.concatenate([run_onnx(model, x[None])[0].swapaxes(0, 1) for x in X])
    lowered = assert_lowers(model, [X], 3, [record])
    assert not lowered.graph().fixed_batch_size
    assert Simulator(lowered).evaluate((X, record.sum(axis=1).argmax(axis=1))).accuracy == 1


def test_an_array_with_digital_steps_is_told():
    net = Net()
    x, weights = net.input("n", 24), net.signs(24, 4)
    model = net.model(net.Add(net.MatMul(compared(net, x), weights), net.MatMul(x, weights)))
    with pytest.warns(CapminWarning, match="only some of its steps"):
        capmin_compiler.compile(model)


def test_one_input_may_be_named_as_binary(cli):
    net = Net()
    x, z = net.input("n", 24), net.input("n", 24, name="z")
    save(net.model(net.Add(*(net.MatMul(v, net.signs(24, 4)) for v in (x, z)))), "step.onnx")
    named = cli.json("compile", "step.onnx", "--binary-input", "z")
    assert (len(named["layers"]), named["format_version"]) == (1, 3)
    simulator = Simulator("step.capmin.onnx")
    assert simulator.run({"x": X, "z": 1.0 * (X > 0)}).shape == (7, 4)
    with pytest.raises(DataError, match="--binary-input"):
        simulator.run({"x": X, "z": X})
    assert len(cli.json("compile", "--binary-input", "step.onnx")["layers"]) == 2
    cli.fails("compile", "step.onnx", "--binary-input", "w", saying="no input 'w'")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("size", "layers"), [(2, 1), (4, 2)])
def test_a_pool_that_can_meet_only_padding_is_not_binary(size, layers):
    net = Net()
    x = net.Sign(net.Conv(net.Sign(net.input("n", 24 // size, size)), net.signs(8, 24 // size, 1)))
    x = net.Clip(net.MaxPool(x, kernel_shape=[2], dilations=[3], pads=[1, 1]), -2.0, 2.0)
    assert_lowers(net.model(net.Conv(x, net.signs(3, 8, 1))), [X.reshape(7, -1, size)], layers)


@pytest.mark.parametrize(
    ("shape", "layout", "axis"), [((4, 6), "", 1), ((6, 4), "", 2), ((4, 4), "NHWC", 2)]
)
def test_thresholds_take_the_axis_that_they_fit(shape, layout, axis):
    net, steps = Net(), np.arange(4.0)[:, None] - 2
    settings = {"domain": "qonnx.custom_op.general", "data_layout": layout}
    spikes = net.MultiThreshold(net.input("n", *shape), steps, **settings)
    x, weights = X[:, : np.prod(shape)].reshape(7, *shape), net.signs(shape[1], 2)
    expected = (x >= (steps if axis == 1 else steps.T)) @ weights
    assert_lowers(net.model(net.MatMul(spikes, weights)), [x], expected=[np.float32(expected)])


def test_a_nir_graph_is_named(cli):
    with open("graph.nir", "wb") as file:
        file.write(b"\x89HDF\r\n\x1a\n" + bytes(100) + b"NIRGraph")
    cli.fails("compile", "graph.nir", saying=["a NIR graph", "torch.onnx.export"])
