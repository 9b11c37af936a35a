"""This module measures how much each analog layer's errors disturb a model's scores.

Layers that share an array can only be analog together, and so can the bit planes of one source
layer. They are measured together.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.data.samples import Samples
from capmin_compiler.model.layer import AnalogLayer
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.scoring import logits_name
from capmin_compiler.ops.draws import Noise
from capmin_compiler.simulation.engine import Engine

LayerNames = tuple[str, ...]

_SAMPLES = 256
_MOST_NAMED = 3


def layer_groups(model: LoweredModel) -> dict[LayerNames, list[AnalogLayer]]:
    """Return the groups of analog layers that belong together, by their source layers' names."""
    import networkx as nx  # it is slow to import, and most commands do not need it

    tied = nx.utils.UnionFind()
    for layer in model.layers:
        tied.union(layer.source, model.layers[layer.array].source)
    groups = defaultdict(list)
    for layer in model.layers:
        groups[tied[layer.source]].append(layer)
    return {tuple(dict.fromkeys(x.source for x in group)): group for group in groups.values()}


def sensitivities(
    design: LoweredModel, samples: Samples, engine: Engine
) -> dict[LayerNames, float]:
    """Return the mean squared change of the scores if only one group has its designed readout.

    All other layers are exact meanwhile. Scores change smoothly, so a few hundred samples rank the
    layers, where counting wrong predictions would take thousands.
    """
    exact = design.with_exact_readouts()
    samples = samples.limit(_SAMPLES).in_memory()
    name = logits_name(design.graph(), design.scorer.output)
    noise = Noise(design.design.options.scenario.seed)

    def scores(model: LoweredModel) -> NDArray[np.float64]:
        results = engine.stream(model, samples, noise, outputs=[name])
        return np.concatenate([result.outputs[0] for result in results]).astype(np.float64)

    wanted = scores(exact)
    groups = layer_groups(design)
    found = {}
    for names, layers in groups.items():
        model = exact
        for layer in layers:
            model = model.with_layer(layer)
        found[names] = float(np.nan_to_num(np.square(scores(model) - wanted).mean()))
        engine.progress("Measuring each layer's errors", len(found), len(groups))
    return found


def limiting_layers(found: dict[LayerNames, float]) -> Sequence[str]:
    """Return the few layers that cause half of the disturbance, the worst first."""
    names = list[str]()
    left = sum(found.values()) / 2
    for group in sorted(found, key=lambda group: -found[group])[:_MOST_NAMED]:
        if left > 0:
            names += group
            left -= found[group]
    return names
