"""Chooses which of a sweep's designs to build.

A design is checked against the budget on training samples, as in a search. The test split never
affects the choice.
"""

import math
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from capmin_compiler.common.keywords import as_flags
from capmin_compiler.common.records import to_json
from capmin_compiler.design.budget_check import Verdict
from capmin_compiler.design.pooling import Pool
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit
from capmin_compiler.methods.exact import Exact
from capmin_compiler.options import CompileOptions, stored_alternation
from capmin_compiler.sweeps.points import Point, Recommendation


def compile_command(
    model: str, options: CompileOptions, circuit: NeuronCircuit, others: dict[str, Any], pool: Pool
) -> str:
    """Return the command line that builds a design.

    `others` are the flags that `options` does not hold, with None for those that were not given.
    """
    defaults = to_json(CompileOptions(Exact()))
    keys = to_json(options) | {"alternate": stored_alternation(options.lowering.alternate, circuit)}
    own = {key: value for key, value in keys.items() if value != defaults.get(key)}
    if not circuit.times_spikes:  # such a neuron has only one method, and no drive to choose
        own |= {"method": None, "drive": None}
    pooled = () if options.method.tuned else pool  # a tuned method counts its own levels
    names = (x if isinstance(x, str | Path) else "LOWERED" for x in pooled)
    pool_flags = [word for name in names for word in ("--pool", str(name))]
    return shlex.join(["capminc", "compile", model, *as_flags(others | own), *pool_flags])


def recommended(
    points: Sequence[Point],
    judge: Callable[[CompileOptions], Verdict],
    command: Callable[[CompileOptions], str],
) -> Recommendation | None:
    """Return the design with the least energy that stays within the budget at the largest σ.

    Designs with a known circuit are tried first. Within each group, those whose energy is not known
    come last. The result is None if no design passes.
    """
    sigma = max(point.options.method.sigma for point in points)
    eligible = [
        point
        for point in points
        if point.options.method.sigma == sigma
        and not (point.options.method.offset_sigma or point.is_exact)
    ]

    def rank(point: Point) -> tuple[bool, float]:
        return point.options.lacks_a_circuit, point.costs.fullest_energy_pj or math.inf

    for point in sorted(eligible, key=rank):
        if (verdict := judge(point.options)).passed:
            return Recommendation(point, verdict.loss, command(point.options))
    return None
