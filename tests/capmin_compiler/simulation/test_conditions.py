"""Temperature and supply on the fitted model."""

from pathlib import Path

import numpy as np
import pytest

RUN = ("run", "m.onnx", "--data", "data.npz")
COMPILE = ("compile", "model.onnx", "--data", "data.npz", "--drive", "direct", "-o", "m.onnx")


def test_a_condition_is_another_current_and_a_chip_counts_with_its_worst(cli):
    Path("c.toml").write_text("current_per_celsius = -0.002\ncurrent_per_supply = 2")
    cli.ok(*COMPILE, "--circuit", "c.toml", "--levels", 20)
    found = cli.json(*RUN, "--temperature", "27,85", "--supply", "1,0.9")
    by_condition = {(x["temperature"], x["supply"]): x["accuracies"] for x in found["conditions"]}
    assert by_condition[27, 1] == cli.json(*RUN)["accuracies"]
    assert found["accuracies"] == min(by_condition.values())
    assert len(by_condition) == 4
    Path("hot.toml").write_text(f"i_on_ua = {100 * np.exp(-0.002 * 58)}")
    assert by_condition[85, 1] == cli.json(*RUN, "--circuit", "hot.toml")["accuracies"]
    assert by_condition[85, 1] < by_condition[27, 1]


@pytest.mark.parametrize(
    ("flag", "key"), [("--temperature=85", "celsius"), ("--supply=0.9", "supply")]
)
def test_a_circuit_without_slopes_names_the_key(cli, flag, key):
    cli.ok(*COMPILE)
    for command in (
        RUN,
        (*COMPILE, "--budget", 1),
        ("sweep", "model.onnx", *RUN[2:], "--out", "s"),
    ):
        cli.fails(*command, flag, saying=f"current_per_{key}")


def test_a_search_holds_its_budget_in_every_condition(cli):
    Path("c.toml").write_text("current_per_supply = 3")
    search = (*COMPILE, "--circuit", "c.toml", "--budget", 30)
    cli.ok(*search)
    cli.fails(*search, "--supply", "1,0.7", saying="no design stays within")
