"""The clipping kernel alone, against a loop of its own instructions on registers only."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from capmin_compiler import LoweredModel, Readout
from capmin_compiler.ops.draws import Noise
from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.runtime.backend import Batch
from capmin_compiler.runtime.cpu.fusion import binarizer, margin_for
from capmin_compiler.runtime.cpu.jit import compiled, target
from capmin_compiler.runtime.cpu.layer import SubMacKernel
from capmin_compiler.runtime.cpu.vectors import Code, Memory, Value, Variable
from capmin_compiler.runtime.cpu.walk import Binarization
from capmin_compiler.runtime.thresholds import Thresholds

IMAGES = 32
_CHAINS = 4
_STEPS = 8


@dataclass(frozen=True)
class _Limit:
    """Per vector of sub-MACs at a = 32: 8 shuffles, 6 adds, an average, a clamp and an add."""

    def emit(self, code: Code, data: Memory, passes: Value) -> None:
        pattern, low, high = ((data + i * code.lanes).load(code.lanes) for i in range(3))
        tables = [Variable(low) for _ in range(_CHAINS)]
        totals = [Variable(low) for _ in range(_CHAINS)]

        def step(table: Variable) -> Value:
            table.value = code.settle(table.value)  # so that LLVM cannot see that it is the same
            return code.look_up(table.value, pattern)

        with code.loop(passes):
            sums = [step(table) for table in tables]
            for _ in range(_STEPS - 2):
                sums = [code.settle(s + step(table)) for s, table in zip(sums, tables, strict=True)]
            for s, table, total in zip(sums, tables, totals, strict=True):
                total.value = total.value + s.average(step(table)).minus_or_zero(low).minimum(high)
        for index, total in enumerate(totals):
            (data + index * code.lanes).store(total.value)


def limit_job(sub_macs: int) -> Callable[[], Any]:
    data = np.zeros(64 * _CHAINS, np.uint8)
    return partial(compiled(_Limit()), data, sub_macs // (_CHAINS * target().lanes))


def layers_job(model: LoweredModel, array_size: int) -> tuple[Callable[[], Any], int]:
    """All of a model's layers from signs to signs, packing included; and their sub-MACs."""
    graph, calls, sub_macs = model.graph(), [], 0
    reach = round(1.25 * array_size**0.5)  # 2.5 standard deviations, as k = 14 is at a = 32
    readout = Readout.clipping(array_size, array_size // 2 - reach, array_size // 2 + reach - 1)
    batch = Batch(0, IMAGES, Noise())
    for layer, (source, result) in zip(model.layers, model.layer_values, strict=True):
        clipped: SubMacLayer = replace(layer, readout=readout)
        signs = Binarization(Thresholds.of_sign(), margin_for([layer]))
        x = np.random.default_rng(0).standard_normal(
            (IMAGES, *graph.sample_shape(source)), np.float32
        )
        calls.append(
            partial(SubMacKernel(clipped, signs), binarizer(layer, signs)(x, batch), batch)
        )
        sub_macs += IMAGES * int(np.prod(graph.sample_shape(result))) * clipped.tiles
    return lambda: [call() for call in calls], sub_macs
