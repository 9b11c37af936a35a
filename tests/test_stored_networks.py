"""The trained networks in benchmarks/networks still open, and all their binary layers lower."""

import lzma

import onnx
import pytest

import capmin_compiler
from tests.conftest import ROOT


@pytest.mark.parametrize(
    ("name", "analog"), [("vgg3-kmnist", 3), ("vgg7-cifar10", 7), ("resnet18-imagenette", 20)]
)
def test_only_the_first_layer_stays_digital(name, analog):
    content = lzma.decompress((ROOT / f"benchmarks/networks/{name}.onnx.xz").read_bytes())
    found = capmin_compiler.compile(onnx.load_from_string(content)).describe()
    assert len(found["layers"]) == analog
    assert [layer["name"] for layer in found["skipped"]] == ["conv1"]
