"""Damaged copies of good files either work or get our own error. FUZZ_ROUNDS makes it longer."""

import os
import warnings
from contextlib import suppress

import numpy as np
import pytest

import capmin_compiler
from capmin_compiler import CapminError, Circuit, LoweredModel, Simulator, load_data
from capmin_compiler.hardware.tables.readout_tables import load_readouts
from capmin_compiler.reports.tables import summary_tables
from tests.builders import Net
from tests.capmin_compiler.data.test_sources import COLOUR, WRITERS, written
from tests.capmin_compiler.hardware.test_readout_tables import LABELLED, SIZE

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "60"))


def mutated(content, rng, head):
    data = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        at, kind = int(rng.integers(min(len(data), head) or 1)), rng.random()
        if kind < 0.8:
            data[at : at + 1] = bytes(
                [rng.choice([rng.integers(256), rng.integers(4), *b'0,;\n"-'])]
            )
        elif kind < 0.9:
            data[at:at] = data[at : at + rng.integers(20)]
        else:
            del data[at : at + int(rng.choice([1, 30, 10**6]))]
    return bytes(data)


def fuzz(path, use, head=10**9):
    original, refused = path.read_bytes(), 0
    use()
    for seed in range(ROUNDS):
        path.write_bytes(mutated(original, np.random.default_rng(seed), head))
        refused += 1
        with warnings.catch_warnings(action="ignore"), suppress(CapminError):
            use()
            refused -= 1
    assert refused


def tiny_model():
    net = Net()
    x = net.Conv(net.Sign(net.input(1, 1, 4, 4)), net.signs(2, 1, 2, 2), pads=[1, 1, 0, 0])
    x = net.bipolar(net.norm(net.MaxPool(x, kernel_shape=[2, 2], strides=[2, 2]), 2))
    return net.model(net.Gemm(net.Reshape(x, [1, 8]), net.signs(2, 8), transB=1))


def test_source_models(tmp_path):
    (path := tmp_path / "m.onnx").write_bytes(tiny_model().SerializeToString())
    fuzz(path, lambda: capmin_compiler.compile(path).to_onnx())


def test_lowered_models(tmp_path):
    model = capmin_compiler.compile(tiny_model(), array_size=4).to_onnx()
    del model.functions[:]
    (path := tmp_path / "m.onnx").write_bytes(model.SerializeToString())

    def use():
        summary_tables(LoweredModel.load(path).description())
        Simulator(path, "cpu").run(np.ones((2, 1, 4, 4)))

    fuzz(path, use)


@pytest.mark.parametrize("name", WRITERS)
def test_data_sets(tmp_path, name):
    files = [
        p
        for p in sorted(written(tmp_path, name).rglob("*"))
        if p.is_file() and p.stat().st_size > 1000
    ]
    path = next(
        p
        for p in files
        if any(word in str(p.relative_to(tmp_path)) for word in ("t10k", "test", "val"))
    )
    fuzz(path, lambda: load_data(tmp_path).fingerprint(), head=300)


@pytest.mark.parametrize("name", ["a.npy", "a.npz"])
def test_numpy_files(tmp_path, name):
    path = tmp_path / name
    (np.save if name == "a.npy" else np.savez)(path, COLOUR["test"][:, 0, 0])
    fuzz(path, lambda: load_data(path).fingerprint())


def test_tables(tmp_path):
    (path := tmp_path / "t.csv").write_text(LABELLED)
    fuzz(path, lambda: load_readouts(path, SIZE, ["layer"]))


def test_circuits(tmp_path):
    (path := tmp_path / "c.toml").write_text("[circuit]\nv0_v = 0.8\ncurrents_ua = [2, 1.5, 0]\n")
    fuzz(path, lambda: Circuit.load(path))
