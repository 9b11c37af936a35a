"""Makes a co-design's value tables trainable. A table gives the value of each reading."""

import numpy as np
import torch
from torch import Tensor, nn

from capmin_compiler.design.readouts import with_setups
from capmin_compiler.hardware.value_tables import quantised
from capmin_compiler.model.lowered import LoweredModel


class TrainableValues(nn.Module):
    """Holds the learnt changes to each array's value table.

    Only co-designs have such tables. Those with at most two distinct values are not trained, since
    the layer's scale and bias can already move two values anywhere.
    """

    def __init__(self, model: LoweredModel) -> None:
        super().__init__()
        design = model.design
        firsts = dict[tuple[int, int], int]()
        self._arrays = [firsts.setdefault(x.setup_key, x.index) for x in model.layers]
        self._setups = model.setups
        fitted = design.options.method.tuned and not design.circuit.is_own_readout
        learning = {
            array: setup
            for array, setup in zip(self._arrays, self._setups, strict=False)
            if fitted and len(set(setup.values)) > 2
        }
        self._p_maps = {
            array: torch.tensor(
                design.circuit.p_map(setup, design.options.current_variation)
            ).float()
            for array, setup in learning.items()
        }
        self.changes = nn.ParameterDict(
            {str(array): torch.zeros(len(setup.values)) for array, setup in learning.items()}
        )

    def readings(self, layer: int) -> Tensor | None:
        """Return the change in each level's mean value, or None if the layer's table is fixed."""
        if (array := self._arrays[layer]) not in self._p_maps:
            return None
        changes: Tensor = self.changes[str(array)]
        return self._p_maps[array].to(changes.device) @ changes

    def applied(self, model: LoweredModel) -> LoweredModel:
        """Return the model with the learnt changes added to its tables, clipped and quantised."""
        if not any(changes.any() for changes in self.changes.values()):
            return model
        setups = list(self._setups)
        for index, array in enumerate(self._arrays):
            if array in self._p_maps:
                values = setups[index].values + self.changes[str(array)].detach().cpu().numpy()
                size = model.design.options.array_size
                values = quantised(np.clip(values, -size, 2 * size))
                setups[index] = setups[index].with_values(values)
        return with_setups(model, model.design.options.method, setups)
