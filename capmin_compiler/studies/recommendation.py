"""Which of a sweep's designs to build. It is judged as a search would, never on the test split."""

import shlex
from collections.abc import Callable, Sequence
from typing import Any

from capmin_compiler.common.records import to_json
from capmin_compiler.design.budget_check import Verdict
from capmin_compiler.methods.exact import Exact
from capmin_compiler.methods.method import Method, flag
from capmin_compiler.studies.points import Point, Recommendation


def _words(name: str, value: Any) -> list[str]:
    if isinstance(value, bool):
        return [flag(name if value else f"no_{name}")]
    if name in ("exclude", "binary_input"):
        return [word for layer in value for word in (flag(name), layer)]
    if isinstance(value, list | tuple):
        value = (":" if name == "input_range" else ",").join(map(str, value))
    return [flag(name), str(value)]


def compile_command(model: str, options: Method, others: dict[str, Any]) -> str:
    """`others` are the flags that are not the method's own, with None for those not given."""
    defaults = to_json(Exact())
    own = {key: value for key, value in to_json(options).items() if value != defaults.get(key)}
    flags = [_words(key, value) for key, value in (others | own).items() if value is not None]
    return shlex.join(["capminc", "compile", model, *(word for words in flags for word in words)])


def energy_of(point: Point) -> float:
    return point.costs.fullest_energy_pj or point.costs.baseline_supply_energy_pj or 0.0


def recommended(
    points: Sequence[Point],
    judge: Callable[[Method], Verdict],
    command: Callable[[Method], str | None],
) -> Recommendation | None:
    """The least energy that passes at the largest σ, among known circuits if any does."""
    sigma = max(point.options.sigma for point in points)
    eligible = [
        point
        for point in points
        if point.options.sigma == sigma
        and not (point.options.offset_sigma or isinstance(point.options, Exact))
    ]
    for point in sorted(eligible, key=lambda p: (p.options.lacks_a_circuit, energy_of(p))):
        if (verdict := judge(point.options)).passed:
            return Recommendation(point, verdict.loss, command(point.options))
    return None
