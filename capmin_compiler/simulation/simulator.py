"""This module defines `Simulator`, the public class that runs a lowered model and scores it."""

import logging
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from capmin_compiler.common.files import PathLike, check_output, paths_in
from capmin_compiler.common.keywords import given_keywords, names_of
from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.data.outputs import saving_outputs
from capmin_compiler.data.sources import DataSource
from capmin_compiler.hardware.accelerator import AcceleratorSource
from capmin_compiler.hardware.circuit import Circuit, fit_for
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.onnx_files import ModelSource
from capmin_compiler.ops.draws import Variation
from capmin_compiler.ops.errors import CapminWarning, require
from capmin_compiler.options import DataOptions, EngineOptions, Scenario
from capmin_compiler.simulation.diagnosis import check_if_implausible
from capmin_compiler.simulation.evaluation import Evaluation
from capmin_compiler.simulation.evaluator import Evaluator, OnOutputs
from capmin_compiler.simulation.job import Job
from capmin_compiler.simulation.population import ChipPopulation
from capmin_compiler.simulation.reference import evaluator_for, reference_of, source_accuracy_of

_log = logging.getLogger(__name__)


class Simulator:
    """Runs a lowered model on simulated chips.

    `backend` is auto, cpu, triton or reference. It, `threads`, `batch_size`, `device` and `fuse`
    change the speed and never the result. `circuit` puts the design on another circuit: give a
    whole `Circuit`, or a file or dict of the keys to replace. `accelerator` puts it on another
    chip. `data_options` are flags such as `input_range`, and replace those that the model
    remembers.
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
        accelerator: AcceleratorSource | None = None,
        calibrate: bool = False,
        temperature: ArrayLike | None = None,
        supply: ArrayLike | None = None,
        progress: Progress = silent,
        **data_options: Any,
    ) -> None:
        given = given_keywords(data_options, Simulator, names_of(DataOptions))
        engine_options = EngineOptions(backend, threads, batch_size, device, fuse)
        placed = LoweredModel.of(model).placed_on(accelerator)
        self._job = Job.open(placed, DataOptions.from_keywords(given), engine_options, progress)
        self.model = self._job.model
        self._input_files = paths_in(model, circuit, accelerator, given.get("classes"))
        if circuit is not None and not isinstance(circuit, Circuit):
            design = self.model.design
            changed = Circuit(parts=design.circuit).with_keys(circuit).parts
            if changed.fitted_cells != design.circuit.fitted_cells:  # the keys named a `base`
                changed = fit_for(changed, design.options.array_size)
            circuit = Circuit(parts=changed)
        scenario = Scenario().with_keywords(
            calibrate=bool(calibrate), temperature=temperature, supply=supply
        )
        self._population = ChipPopulation(self.model, scenario, circuit.parts if circuit else None)
        self._population.warn_of_idle_settings()
        self._population.warn_of_extrapolation()
        self._job.engine().executor(self.model)  # so that a damaged graph is refused here

    def _population_with(self, **changes: Any) -> ChipPopulation:
        """Return the chip population with these fields of its scenario replaced."""
        return replace(
            self._population, scenario=self._population.scenario.with_keywords(**changes)
        )

    @property
    def backend(self) -> str:
        """Return the name of the back end in use, with `auto` resolved."""
        return self._job.engine().backend.name

    @property
    def has_chips(self) -> bool:
        """Return whether the circuit's chips differ, so that each repeat simulates a new chip."""
        return self._population.has_chips

    def run(self, x: DataSource, seed: int = 0, variation: Variation = "read") -> Any:
        """Return the model's output for all samples, or a list of outputs if it has several.

        `x` is an array, or a dict or list of arrays for several inputs. It is scaled and
        normalised as `--data` is. Of several conditions, the first is taken.
        """
        if isinstance(x, list | tuple) and len(self.model.inputs) > 1:
            x = {f"x{index}": array for index, array in enumerate(x)}
        samples = self._job.samples(x, "test")
        (model, *_), noise = self._population_with(seed=seed, variation=variation).draw(seed)
        results = self._job.engine(len(samples)).stream(model, samples, noise, task="Simulating")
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
        on_outputs: OnOutputs | None = None,
        compare: bool = False,
        budget: float | None = None,
        target_accuracy: float | None = None,
        output: PathLike | None = None,
        with_exact: bool = False,
    ) -> Evaluation:
        """Score the test split. Repeat i uses the seed `seed + i`.

        Data without labels is scored only with `compare` or a `budget`, and then against the
        source model's outputs. A `budget` in points, or a `target_accuracy`, adds the yield to the
        result. The first repeat's outputs go to `on_outputs` batch by batch, and to the file
        `output`. `with_exact` also scores the exact model, as a `budget` does.
        """
        _check_target(budget, target_accuracy)
        population = self._population_with(seed=seed, repeats=repeats, variation=variation)
        if output is not None:
            check_output(output, [*self._input_files, *paths_in(data)])
        samples = self._job.samples(data, "test", limit)
        if not population.repeats_differ and (repeats > 1 or variation == "chip"):
            message = (
                "This model has no variation, so every repeat and chip is the same. Compile it"
                " with --sigma."
            )
            warnings.warn(message, CapminWarning, stacklevel=2)
        runs = repeats if population.repeats_differ else 1
        passes = runs * len(population.conditions)
        engine = self._job.engine(passes * len(samples))
        if passes > 1:
            engine = engine.with_prefix_cache()
        evaluator = Evaluator(samples, engine)
        if compare or budget is not None:
            evaluator = evaluator_for(self.model, samples, engine)

        with ExitStack() as stack:
            receivers = [on_outputs] if on_outputs else []
            if output is not None:
                names = self.model.graph().outputs
                receivers.append(
                    stack.enter_context(saving_outputs(Path(output), names, len(samples)))
                )

            def pass_on(outputs: list[NDArray[Any]]) -> None:
                for receive in receivers:
                    receive(outputs)

            found = evaluator.evaluate(population, pass_on).repeated(repeats // runs)
            if found.accuracies:
                check_if_implausible(max(found.accuracies), self.model, samples, engine)
        if samples.split == "train":
            _log.info("%s has no test split, so its training split was run.", samples.name)
        if budget is not None:
            return found.against(reference_of(self.model, evaluator), budget)
        exact = (
            source_accuracy_of(self.model, evaluator) if with_exact and found.accuracies else None
        )
        return replace(found, target_accuracy=target_accuracy, exact_accuracy=exact)

    def reference_accuracy(self, data: DataSource) -> float:
        """Return the source model's accuracy on the test split, from which losses are counted."""
        samples = self._job.samples(data, "test")
        evaluator = evaluator_for(self.model, samples, self._job.engine(len(samples)))
        return reference_of(self.model, evaluator).accuracy


def _check_target(budget: float | None, target_accuracy: float | None) -> None:
    """Refuse a budget or a target accuracy that is out of range, or both at once."""
    require(
        target_accuracy is None or 0 <= target_accuracy <= 1,
        f"--target-accuracy must be a fraction from 0 to 1, such as 0.88, not {target_accuracy}.",
    )
    require(
        budget is None or (0 <= budget <= 100 and target_accuracy is None),
        "--budget takes 0 to 100 points, and sets what --target-accuracy does. Give one of them.",
    )
