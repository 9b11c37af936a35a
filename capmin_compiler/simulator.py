"""Runs a lowered model on data, and scores it."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from capmin_compiler.common.files import PathLike
from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.data.samples import Samples
from capmin_compiler.data.sources import DataSource
from capmin_compiler.hardware.circuit import Circuit
from capmin_compiler.hardware.errors import conditions_of
from capmin_compiler.model.data_options import DataOptions
from capmin_compiler.model.engine import Engine
from capmin_compiler.model.evaluation import Evaluation, Exam
from capmin_compiler.model.lot import Lot
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.marking import Marks
from capmin_compiler.model.metadata import HeldOut, Retraining
from capmin_compiler.model.misfits import check_fit, is_implausible
from capmin_compiler.model.onnx_files import ModelSource
from capmin_compiler.ops.draws import Variation
from capmin_compiler.ops.errors import CapminWarning, DataError, require
from capmin_compiler.runtime.select import is_small, open_backend


def _recorded_accuracy(record: Retraining, samples: Samples, name: str) -> float:
    """A retrained model no longer holds its source, only what that scored."""
    if record.source_accuracy is None:
        raise DataError(
            f"{name} was retrained without labels to score, so its source's accuracy is not known."
            " Give --target-accuracy."
        )
    if record.reference != HeldOut.of(samples, len(samples)):
        message = (
            f"{name}: losses are counted from the source model's {record.source_accuracy:.2%},"
            f" which was measured on other samples, of {record.data}."
        )
        warnings.warn(message, CapminWarning, stacklevel=3)
    return record.source_accuracy


def reference_of(model: LoweredModel, exam: Exam) -> Marks | float:
    """The source model's marks. A retrained file holds only their mean."""
    if record := model.design.retraining:
        require(
            exam.samples.answers is not None,
            f"{exam.samples.name} has no labels, and {model.name} is retrained, so it no longer"
            " holds its source to compare with. Add labels.",
            DataError,
        )
        return _recorded_accuracy(record, exam.samples, model.name)
    return exam.marks(model.unclipped())


class Simulator:
    """A lowered model, ready to run. `backend` is auto, cpu, triton or reference.

    The back end, `threads`, `batch_size` and `fuse` change the speed and never the result.
    The design runs on `circuit`: a whole Circuit, or a file or dict of the keys to replace.
    `data_options` are flags such as `input_range`, in the place of those that the model remembers.
    """

    def __init__(
        self,
        model: LoweredModel | ModelSource,
        backend: str = "auto",
        threads: int | None = None,
        *,
        batch_size: int | None = None,
        device: int | None = None,
        fuse: bool = True,
        circuit: Circuit | PathLike | Mapping[str, Any] | None = None,
        calibrate: bool = False,
        temperature: ArrayLike | None = None,
        supply: ArrayLike | None = None,
        progress: Progress = silent,
        **data_options: Any,
    ) -> None:
        self.model = DataOptions(**data_options).applied(LoweredModel.of(model))
        if circuit is not None and not isinstance(circuit, Circuit):
            circuit = Circuit(parts=self.model.design.circuit).with_keys(circuit)
        conditions = conditions_of(temperature, supply)
        self._lot = Lot(
            self.model, "read", calibrate, circuit.parts if circuit else None, conditions
        )
        self._lot.warn_of_idle_settings()
        self._open, self._progress = partial(open_backend, backend, device, fuse), progress
        self._engine = Engine(self._open(sub_macs=0), threads, batch_size, progress)
        self._may_take_a_gpu = backend == "auto" and device is None
        self._engine.executor(self.model)  # so that a damaged graph is refused here

    def _engine_for(self, samples: int) -> Engine:
        """`auto` starts on the CPU, and moves to a GPU with the first job that is worth it."""
        if self._may_take_a_gpu and not is_small(self.model.work(samples)):
            self._may_take_a_gpu, engine = False, self._engine
            if (backend := self._open()).name != engine.backend.name:
                self._engine = Engine(backend, engine.threads, engine.batch_size, self._progress)
        return self._engine

    @property
    def backend(self) -> str:
        """The back end in use, with `auto` resolved."""
        return self._engine.backend.name

    @property
    def has_chips(self) -> bool:
        """Whether the circuit makes every repeat another chip."""
        return self._lot.has_chips

    def run(self, x: DataSource, seed: int = 0, variation: Variation = "read") -> Any:
        """The model's output for all samples, or a list of them if it has several.

        `x` is an array, or a dict or list of arrays for several inputs. It is scaled and
        normalised as `--data` is. Of several conditions, the first is taken.
        """
        if isinstance(x, list | tuple) and len(self.model.inputs) > 1:
            x = {f"x{index}": array for index, array in enumerate(x)}
        samples = self.model.load_data(x, "test", self._progress)
        (model, *_), noise = replace(self._lot, variation=variation).draw(seed)
        results = self._engine_for(len(samples)).stream(model, samples, noise, task="Simulating")
        outputs = [
            np.concatenate(parts)
            for parts in zip(*(result.outputs for result in results), strict=True)
        ]
        return outputs[0] if len(outputs) == 1 else outputs

    def evaluate(
        self,
        data: DataSource,
        *,
        seed: int = 0,
        repeats: int = 1,
        variation: Variation = "read",
        limit: int | None = None,
        on_outputs: Callable[[list[NDArray[Any]]], None] | None = None,
        compare: bool = False,
    ) -> Evaluation:
        """Score the test split. Repeat i uses the seed `seed + i`.

        `on_outputs` gets the outputs of each batch of the first repeat, in order. Data without
        labels is scored only if it is to `compare` with the exact model's outputs.
        """
        require(repeats >= 1, f"--repeats must be at least 1, not {repeats}.")
        samples = self.model.load_data(data, "test", self._progress).limited(limit)
        lot = replace(self._lot, variation=variation)
        if not lot.repeats_differ and (repeats > 1 or variation == "chip"):
            message = (
                "This model has no variation, so every repeat and chip is the same. Compile it"
                " with --sigma."
            )
            warnings.warn(message, CapminWarning, stacklevel=2)
        runs = repeats if lot.repeats_differ else 1
        engine = self._engine_for(runs * len(lot.conditions) * len(samples))
        engine = engine.sharing_fronts() if runs * len(lot.conditions) > 1 else engine
        exam = Exam.of(samples, engine, self.model.unclipped() if compare else None)
        found = exam.evaluate(lot, seed, repeats, on_outputs)
        if samples.labels is not None and is_implausible(max(found.accuracies), samples.labels):
            check_fit(self.model, samples, self._engine)
        times = repeats // runs
        conditions = tuple(replace(x, accuracies=x.accuracies * times) for x in found.conditions)
        accuracies, one_class = found.accuracies * times, found.one_class * times
        return replace(found, accuracies=accuracies, conditions=conditions, one_class=one_class)

    def reference_accuracy(self, data: DataSource) -> float:
        """What a loss is counted from: the source model's accuracy on the test split."""
        return float(np.mean(self.reference(data)))

    def reference(self, data: DataSource) -> Marks | float:
        samples = self.model.load_data(data, "test", self._progress)
        return reference_of(self.model, Exam.of(samples, self._engine, self.model.unclipped()))
