import numpy as np
import pytest

import capmin_compiler
from capmin_compiler import BackendError, Simulator
from capmin_compiler.design.profiling import profiled
from capmin_compiler.ops.draws import Noise
from capmin_compiler.runtime.executor import Executor
from capmin_compiler.runtime.plan import Plan
from capmin_compiler.runtime.reference import ReferenceBackend
from capmin_compiler.runtime.select import open_backend
from capmin_compiler.simulation.engine import Engine
from tests.builders import Net, small_cnn, small_cnn_data

X = small_cnn_data()["x_test"][:50] / np.float32(255)


class Cramped(ReferenceBackend):
    def __init__(self, room):
        self.room = room

    def upload(self, array):
        if len(array) > self.room:
            raise MemoryError
        return array


def outputs(executor):
    return np.concatenate(
        [r.outputs[0] for r in executor.stream(lambda a, b: [X[a:b]], len(X), Noise())]
    )


def test_out_of_memory_halves_the_batch_and_goes_on():
    model = capmin_compiler.compile(small_cnn(), sigma=0.05)
    executor = Executor(model.graph(), Cramped(6), batch_size=40)
    np.testing.assert_array_equal(outputs(executor), Simulator(model).run(X))
    assert executor.batch_size == 5
    with pytest.raises(BackendError, match="Out of memory even"):
        outputs(Executor(model.graph(), Cramped(0)))


def test_batches_are_fetched_only_a_little_ahead():
    executor = Executor(capmin_compiler.compile(small_cnn()).graph(), ReferenceBackend(), 2, 1)
    fetched = []
    stream = executor.stream(lambda a, b: fetched.append(a) or [X[:1]], 10**9, Noise())
    next(stream)
    stream.close()
    assert len(fetched) <= 4


def test_digital_layers_do_not_depend_on_the_batch_size():
    net = Net()
    x = net.Gemm(net.input("n", 700), net.normal(700, 90))
    model = capmin_compiler.compile(
        net.model(x, net.MatMul(net.MatMul(net.Sign(x), net.signs(90, 300)), net.normal(300, 7)))
    )
    x = net.normal(20, 700).astype(np.float32)
    for single, batched in zip(
        *(Simulator(model, batch_size=size).run(x) for size in (1, 20)), strict=True
    ):
        np.testing.assert_array_equal(single, batched)


def test_chips_share_one_plan_and_the_digital_front_within_its_bound(monkeypatch):
    fronts, plans = [], []
    run_prefix, plan = Plan.run_prefix, Plan.__init__
    monkeypatch.setattr(Plan, "run_prefix", lambda *a: fronts.append(a[2].first) or run_prefix(*a))
    monkeypatch.setattr(Plan, "__init__", lambda *a: plans.append(1) or plan(*a))
    circuit = capmin_compiler.Circuit(chip_current_sigma=0.05, neurons=4, cell_sigma=0.05)
    model, data = capmin_compiler.compile(small_cnn(), circuit=circuit), small_cnn_data()
    simulator = Simulator(model, threads=1, batch_size=16)
    alone = [simulator.evaluate(data, seed=seed, limit=48).accuracy for seed in range(3)]
    monkeypatch.setattr("capmin_compiler.simulation.diagnosis._PLAUSIBLE", 0)
    for room, expected in ((2**28, [0, 16, 32]), (0, [0, 16, 32] * 3)):
        monkeypatch.setattr("capmin_compiler.runtime.prefix_cache.MOST_BYTES", room)
        fronts.clear()
        assert list(simulator.evaluate(data, repeats=3, limit=48).accuracies) == alone
        assert fronts == expected
    assert len(set(alone)) > 1
    assert len(plans) == 1


@pytest.mark.parametrize("samples", [3, 11])
def test_the_padding_of_a_fixed_batch_is_not_counted_in_the_histograms(samples):
    x = small_cnn_data()["x_train"][:samples]
    free = capmin_compiler.compile(small_cnn(), method="exact")
    structure = free.to_onnx()
    structure.graph.input[0].type.tensor_type.shape.dim[0].dim_value = 8
    fixed = capmin_compiler.LoweredModel.load(structure)
    assert fixed.graph().fixed_batch_size == 8
    engine = Engine(open_backend("cpu"))
    found, expected = (
        profiled(model, model.load_data(x, "test"), engine).describe()["layers"]
        for model in (fixed, free)
    )
    assert [layer["histogram"] for layer in found] == [layer["histogram"] for layer in expected]
