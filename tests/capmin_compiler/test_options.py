"""Options mean what they say, however they are given."""

import numpy as np
import pytest

import capmin_compiler
from capmin_compiler import OptionError, Simulator, training
from capmin_compiler.design import search
from tests.builders import small_cnn, small_cnn_data


def test_none_means_the_default_and_does_not_change_the_method():
    settings = {"data": small_cnn_data(), "circuit": "sky130-race"}
    plain = capmin_compiler.compile(small_cnn(), **settings)
    with_none = capmin_compiler.compile(small_cnn(), levels=None, clip=None, seed=None, **settings)
    assert with_none.describe() == plain.describe()


@pytest.mark.parametrize(
    ("wrong", "right"), [("temprature", "temperature"), ("input_rnage", "input_range")]
)
def test_a_misspelt_keyword_of_the_simulator_gets_a_suggestion(wrong, right):
    model = capmin_compiler.compile(small_cnn())
    with pytest.raises(OptionError, match=f"Did you mean '{right}'"):
        Simulator(model, **{wrong: 1})


def test_dir_lists_the_public_names():
    for module in (capmin_compiler, training):
        assert set(module.__all__) <= set(dir(module))


@pytest.mark.parametrize(("limit", "offered"), [(None, 21_000), (20_000, 20_000)])
def test_calibration_samples_is_a_limit_also_at_its_default_value(monkeypatch, limit, offered):
    blocks = []

    class Recording(search.BudgetCheck):
        def __init__(self, exact, given, *others):
            blocks.extend(given)
            super().__init__(exact, given, *others)

    monkeypatch.setattr(search, "BudgetCheck", Recording)
    x = np.random.default_rng(0).integers(0, 256, (21_000, 3, 8, 8), np.uint8)
    capmin_compiler.compile(small_cnn(), data=x, budget=90, calibration_samples=limit)
    assert sum(map(len, blocks)) == offered
