"""The report's figures: which are drawn, in what order, and what their axes show."""

from dataclasses import replace

import pytest

import capmin_compiler
from capmin_compiler.sweeps import sweep as sweeping
from capmin_compiler.sweeps.figures import accuracy, costs
from capmin_compiler.sweeps.sections import sections_of


@pytest.fixture
def swept(cli, monkeypatch):
    def study(**settings):
        found = []
        monkeypatch.setattr(sweeping, "write_study", lambda study, *_: found.append(study))
        settings = {"methods": "capmin", "repeats": 2, "limit": 32, "budget": 50} | settings
        capmin_compiler.sweep("model.onnx", "data.npz", "s", **settings)
        return found[0]

    return study


@pytest.mark.parametrize(
    ("levels", "first"), [([14, 12], "accuracy-over-k"), ([14], "accuracy-over-energy")]
)
def test_accuracy_over_k_leads_only_if_k_is_swept(swept, levels, first):
    study = swept(levels=levels, sigma=0)
    assert next(x.name for x in sections_of(study) if x.draw(study)) == first


@pytest.mark.parametrize(("variation", "drawn"), [("read", False), ("chip", True)])
def test_the_yield_is_drawn_only_for_chips(swept, variation, drawn):
    study = swept(levels=14, sigma=0.05, variation=variation)
    assert (costs.yield_over_energy(study) is not None) == drawn


def test_the_close_up_shows_a_small_gain_of_capmin_v_although_small_k_fall_to_chance(swept):
    study = swept(methods=["capmin", "capmin-v"], levels=[14, 5], merges=[2, 11], sigma=0.05)
    scores = (0.9, 0.88, 0.1, 0.895, 0.2)  # exact, CapMin at 14 and 5, CapMin-V at 14 and 5
    points = (replace(x, accuracies=(y,)) for x, y in zip(study.points, scores, strict=True))
    whole, close = accuracy.accuracy_over_levels(replace(study, points=tuple(points))).axes
    assert whole.get_ylim()[0] < 10
    low, high = close.get_ylim()
    assert 87 < low < 88
    assert 89.5 < high < 91


def test_a_sweep_over_array_sizes_has_a_curve_for_each_design(swept):
    study = swept(levels=[10, 6], sigma=0, array_size=[32, 16])
    scores, capacitances = accuracy.accuracy_over_array_size(study).axes
    by_design = {(x.options.levels_kept, x.options.array_size): x for x in study.points}
    for k, score, capacitance in zip((10, 6), scores.lines[1:], capacitances.lines, strict=True):
        points = [by_design[k, size] for size in (16, 32)]
        assert f"k = {k}," in score.get_label()
        assert list(score.get_xdata()) == [16, 32]
        assert list(score.get_ydata()) == [100 * x.accuracy for x in points]
        assert list(capacitance.get_ydata()) == [x.costs.capacitance_pf for x in points]
