"""A method is one class: nothing else needs to know of it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import capmin_compiler
from capmin_compiler.methods.capmin import capmin_setups
from capmin_compiler.methods.method import METHODS, Method
from capmin_compiler.ops.errors import require


@dataclass(frozen=True)
class Comb(Method):
    """Keeps every n-th level."""

    name = "comb"
    title = "Comb"
    stride: int = 2

    def __post_init__(self):
        super().__post_init__()
        require(self.stride >= 1, "--stride must be at least 1.")

    def setups(self, histograms, target):
        kept = [np.arange(0, target.array_size + 1, self.stride)] * len(histograms)
        return capmin_setups(kept, histograms, self.chosen_drive, target.circuit)

    def label(self, array_size, charge_cycles):
        return f"Comb of {self.stride}"

    @classmethod
    def sweep_points(cls, axes, target):
        return (cls(stride=stride) for stride in (2, 4))


def test_a_toy_method_compiles_is_inspected_and_sweeps(cli, monkeypatch):
    monkeypatch.setitem(METHODS, "comb", Comb)
    capmin_compiler.compile("model.onnx", method="comb", stride=4).save("comb.onnx")
    found = cli.json("inspect", "comb.onnx")
    assert (found["method"], found["options"]["stride"]) == ("Comb of 4, paper drive, σ = 0", 4)
    assert found["layers"][0]["readings"] == 9
    assert "Comb of 2" in cli.ok("compile", "model.onnx", "--method", "comb")
    for options, words in (
        ({"method": "comb", "stride": 0}, "at least 1"),
        ({"stride": 2}, "comb"),
    ):
        with pytest.raises(capmin_compiler.OptionError, match=words):
            capmin_compiler.compile("model.onnx", **options)

    rows = capmin_compiler.sweep("model.onnx", "data.npz", "s", methods="comb")
    assert [row["method"] for row in rows] == ["exact", "comb", "comb"]
    assert rows[0]["capacitance_pf"] > rows[1]["capacitance_pf"] > rows[2]["capacitance_pf"]
    assert len(list(Path("s/points").glob("comb-*"))) == 2
    assert "Comb" in Path("s/report.html").read_text()
