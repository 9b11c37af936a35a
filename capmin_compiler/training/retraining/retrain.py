"""Adapts a lowered model to its own readouts, using only the model's file and data."""

import hashlib
import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from capmin_compiler.common.files import PathLike, check_output, paths_in
from capmin_compiler.common.keywords import given_keywords, names_of, pick
from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.data.labels import listed
from capmin_compiler.data.samples import Samples
from capmin_compiler.data.sources import DataSource
from capmin_compiler.design.profiling import profiled
from capmin_compiler.design.tuning import TUNING_SAMPLES, Tuner
from capmin_compiler.model.design import Findings, HeldOut, RetrainingRecord
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.metadata import read_held_out
from capmin_compiler.model.onnx_files import ModelSource, naming
from capmin_compiler.model.scoring import logits_name
from capmin_compiler.ops.draws import Noise
from capmin_compiler.ops.errors import CapminWarning, DataError, ModelError, first_line, require
from capmin_compiler.options import DataOptions, EngineOptions, Scenario
from capmin_compiler.simulation.diagnosis import check_fit
from capmin_compiler.simulation.engine import Engine
from capmin_compiler.simulation.evaluator import Evaluator
from capmin_compiler.simulation.job import Job
from capmin_compiler.simulation.metrics import Scores
from capmin_compiler.simulation.population import ChipPopulation
from capmin_compiler.simulation.reference import measured_accuracy, reference_of, was_scored_on
from capmin_compiler.training.checkpoints import (
    Checkpoint,
    batch_rows,
)
from capmin_compiler.training.recipes import RetrainingRecipe
from capmin_compiler.training.retraining.graph import TrainingGraph
from capmin_compiler.training.retraining.teacher import Teacher, outputs_of
from capmin_compiler.training.retraining.validation import Validation, clearly_better

_log = logging.getLogger(__name__)

_STEPS_A_CHIP = 4
_SETTLING_CHIPS = 8
_MOST_ROUNDED = 0.1
_MOST_HELD_OUT = 3000
_WARM_UP_STEPS = 20


@dataclass(frozen=True)
class Retrained:
    """Holds the result of `retrain`.

    Attributes:
        model: The retrained model.
        accuracy: Its accuracy on the test split, or None if there is no labelled one.
        source_accuracy: The source model's accuracy there.
        samples: The number of test samples.
        scenario: The scenario in which `run` gives that same accuracy.
    """

    model: LoweredModel
    accuracy: float | None
    source_accuracy: float | None
    samples: int
    scenario: Scenario


class _DivergedError(Exception):
    """Signals that the loss or the model is not finite, or that no parameter has a gradient."""


class _Run:
    """Holds the state of one retraining: the graph, the teacher, the optimiser and the validation.

    The first `seen` samples are trained on, and the rest are held out for validation. A step's
    batch, chip and random draws depend only on its number and the settings, so a run can resume.
    """

    def __init__(
        self,
        model: LoweredModel,
        samples: Samples,
        seen: int,
        recipe: RetrainingRecipe,
        scenario: Scenario,
        engine: Engine,
    ) -> None:
        self._seen = seen
        self._recipe = recipe
        self._feed = model.feed(samples)
        # Far from the seeds of `capminc run`, so that it scores on chips that training never saw.
        self._first_seed = 2**32 * (scenario.seed + 1)
        self._scenario = scenario
        source = model.source_model() or model
        tuning = samples.take(np.arange(min(seen, TUNING_SAMPLES)))
        self.validation: Validation | None = None
        if seen < len(samples):
            held = samples.take(np.arange(seen, len(samples)))
            other_chips = replace(scenario, seed=self._first_seed + 2**31, repeats=1)
            self.validation = Validation(model, held, other_chips, engine)
        evaluator = Evaluator.against(source, samples, engine)
        next(evaluator.batches(source))
        assert evaluator.ground_truth is not None
        self._scores = model.scorer.output
        if evaluator.measure != "r2":
            self._scores = logits_name(model.graph(), self._scores)
        outputs = outputs_of(source, self._scores, samples, engine)
        labelled = samples.ground_truth is not None
        self._teacher = Teacher.of(outputs, evaluator.ground_truth, labelled, recipe.distillation)
        if not (model.design.options.method.tuned or model.design.retraining):
            model = Tuner.keeping_order(model.with_exact_readouts(), tuning, engine).rescaled(
                model, engine
            )
        device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
        self.graph = TrainingGraph(model, device)
        self._chip = -1
        self._size = min(model.graph().fixed_batch_size or recipe.batch_size, seen)
        starts = range(0, len(tuning) - self._size + 1, self._size)
        self._tuning = [self._feed(start, start + self._size) for start in starts or [0]]
        self._compare_with_run(model, samples.take(np.arange(self._size)), engine)
        self.graph.start_from(self._tuning)
        self.optimiser = torch.optim.Adam(self.graph.parameters(), recipe.learning_rate, fused=True)
        self.per_epoch = seen // self._size
        self.steps = recipe.epochs * self.per_epoch

    def _compare_with_run(self, model: LoweredModel, samples: Samples, engine: Engine) -> None:
        """Check the PyTorch graph on one batch, and warn if it often differs from the simulator."""
        expected = outputs_of(model, self._scores, samples, engine.quiet())
        found = self.graph.check(self._feed(0, len(samples)), self._scores).detach().cpu()
        errors = (found.reshape(expected.shape) - expected).abs().reshape(len(samples), -1).amax(1)
        if (share := float((errors > 0.02 * expected.abs().max()).float().mean())) > _MOST_ROUNDED:
            message = (
                f"{model.name}: in PyTorch, {share:.0%} of the samples give other outputs than in"
                " `run`, through rounding at a threshold. Each epoch is still judged by `run`."
            )
            warnings.warn(message, CapminWarning, stacklevel=2)

    def _put_on_chip(self, number: int) -> None:
        """Draw chip `number` and train on it from now on. Chips cycle through the conditions."""
        conditions = self._scenario.conditions
        condition = conditions[number % len(conditions)]
        population = ChipPopulation(
            self.graph.as_designed(), self._scenario.in_condition(condition)
        )
        self.graph.put_on(population.draw(self._first_seed + number)[0][0])
        self._chip = number

    def step(self, step: int) -> None:
        """Take one optimiser step on the batch and the chip that belong to this step number."""
        recipe = self._recipe
        rows = batch_rows(step, self._size, self._seen, [self._scenario.seed])
        warm = min(1, (step + 1) / min(_WARM_UP_STEPS, self.steps / 4))
        share = warm * (1 + math.cos(math.pi * step / self.steps)) / 2
        self.optimiser.param_groups[0]["lr"] = recipe.learning_rate * share
        if step // _STEPS_A_CHIP != self._chip:
            self._put_on_chip(step // _STEPS_A_CHIP)
        self.graph.train().draw(Noise(self._first_seed + step))
        self.optimiser.zero_grad()
        loss = self._teacher.loss(self.graph(self._feed.rows(rows), self._scores), rows)
        if not (loss.requires_grad and torch.isfinite(loss)):
            raise _DivergedError
        torch.autograd.backward(loss)
        self.optimiser.step()
        self.graph.after_step()

    def _on_other_chips(self) -> Iterator[list[Any]]:
        """Yield the tuning batches, switching to a new chip for each of the first few."""
        for number, batch in enumerate(self._tuning):
            if number < _SETTLING_CHIPS:
                self._put_on_chip(self.steps + number)
            yield batch

    def scores(self) -> Scores | None:
        """Return the current model's per-sample validation scores, or None without validation.

        It first measures the layers' statistics again, which makes the graph ready to be exported.
        """
        self.graph.settle(self._on_other_chips(), self._first_seed)
        try:
            model = self.graph.exported()
            return None if self.validation is None else self.validation.scores(model)
        except ModelError as error:  # a scale or an output that is not finite
            raise _DivergedError from error

    def restore(self, network: dict[str, Any]) -> None:
        """Load saved parameters into the graph, and update the binary weights to match."""
        self.graph.load_state_dict(network, strict=False)
        self.graph.after_step()


def _fit(
    run: _Run, checkpoint: Path, identity: dict[str, Any], progress: Progress
) -> tuple[list[float], int]:
    """Train, resuming from the checkpoint, and load the chosen epoch into the graph.

    Return each epoch's mean validation score, and the number of the chosen epoch. The number 0
    means that the starting model is kept. In the checkpoint, "merits" holds those means, and
    "marks" the per-sample scores of the best epoch so far.
    """
    stored = Checkpoint(checkpoint, identity, run.graph, run.optimiser, run.steps)
    state = stored.state
    merits: list[float] = state.setdefault("merits", [])
    run.graph.after_step()
    try:
        for step in stored.steps(run.per_epoch, "Retraining", progress):
            run.step(step)
            if (step + 1) % run.per_epoch == 0:
                if (scores := run.scores()) is not None:
                    merits.append(float(scores.mean()))
                    if "marks" in state and clearly_better(state["marks"].numpy(), scores):
                        continue
                    state["marks"] = torch.from_numpy(scores)
                state["best"] = {key: x.clone() for key, x in run.graph.state_dict().items()}
                state["epoch"] = (step + 1) // run.per_epoch
    except _DivergedError:
        message = (
            f"Retraining stopped in step {step + 1}: the loss is not finite, or no gradient"
            " leads from it to anything that could learn. Lower --learning-rate, or export the"
            " model without any ops that are named as frozen."
        )
        warnings.warn(message, CapminWarning, stacklevel=3)
    if "best" not in state:
        return merits, 0
    run.restore(state["best"])
    if run.validation and not run.validation.beats_the_start(
        run.validation.scores(run.graph.exported())
    ):
        return merits, 0
    return merits, state.get("epoch") or len(merits) - merits[::-1].index(max(merits))


@contextmanager
def _torch_errors(name: str) -> Iterator[None]:
    """Turn what PyTorch raises for a graph that it cannot train into one error about the model."""
    try:
        yield
    except (RuntimeError, TypeError) as error:
        if "allocate" in str(error):
            raise MemoryError(first_line(error)) from error
        raise ModelError(
            f"{name}: PyTorch cannot train it: {first_line(error)}. Export the source model with"
            " float32 tensors and standard ops."
        ) from error


def _split(model: LoweredModel, samples: Samples, recipe: RetrainingRecipe) -> tuple[Samples, int]:
    """Return the shuffled samples with the held-out ones last, and how many come before those."""
    require(
        len(samples) >= 4,
        f"{samples.name}: retraining needs at least 4 samples. Add some.",
        DataError,
    )
    count = recipe.hold_out
    if count is None:
        count = min(_MOST_HELD_OUT, max(1, len(samples) // 10))
    with naming(model.name):
        recorded = read_held_out(model.structure)
    if recipe.hold_out is None and recorded and recorded.split(samples)[1] is not None:
        count = recorded.count
    if count:
        samples.split_off(count)
    seen = min(len(samples) - count, recipe.limit or len(samples))
    rows = np.r_[:seen, len(samples) - count : len(samples)]
    return samples.shuffled(len(samples)).take(rows).cached(), seen


def _with_recorded_conditions(scenario: Scenario, model: LoweredModel) -> Scenario:
    """Return the scenario with the model's own conditions, unless it names others."""
    if scenario.temperature or scenario.supply:
        return scenario
    recorded = model.design.options.scenario
    return replace(scenario, temperature=recorded.temperature, supply=recorded.supply)


def retrain(
    lowered: LoweredModel | ModelSource,
    data: DataSource,
    output: PathLike,
    *,
    threads: int | None = None,
    progress: Progress = silent,
    **settings: Any,
) -> Retrained:
    """Retrain a lowered model through its readouts, or resume that, and save it as `output`.

    `settings` are the flags of `capminc retrain`, such as `epochs=4`.
    """
    known = [*names_of(RetrainingRecipe, DataOptions, Scenario)]
    known.remove("variation")
    given = given_keywords(settings, retrain, known)
    recipe = pick(RetrainingRecipe, given)
    asked = pick(Scenario, given)
    job = Job.open(
        lowered, DataOptions.from_keywords(given), EngineOptions(threads=threads), progress
    )
    model = job.model
    population = ChipPopulation(model, _with_recorded_conditions(asked, model))
    population.warn_of_idle_trim()
    population.warn_of_extrapolation()
    scenario = population.scenario
    checkpoint = Path(f"{output}.checkpoint")
    for path in (output, checkpoint):
        check_output(path, [*model.sources, *paths_in(lowered, data)])
    engine = job.engine(math.inf)
    training, test = (job.samples(data, split) for split in ("train", "test"))
    if training.split == "test":
        message = (
            f"{training.name} has only a test split, so it is trained on. Score it on other data."
        )
        warnings.warn(message, CapminWarning, stacklevel=2)
    samples, seen = _split(model, training, recipe)
    check_fit(model, samples, engine, refuse=True)
    if threads:
        torch.set_num_threads(threads)
    # No weights can make up for the chip errors that calibration removes, so training always
    # takes calibrated chips where the neuron allows that.
    with _torch_errors(model.name):
        run = _Run(model, samples, seen, recipe, population.calibrated().scenario, engine)
    if fixed := run.graph.fixed_weights:
        _log.info(
            "The weights of %s have several bit planes, and stay fixed. Their scales and the"
            " thresholds behind them learn. The activations' quantisers stay fixed too.",
            listed(fixed),
        )
    elif model.design.split:
        _log.info("The activations' quantisers stay fixed. All else learns as usual.")
    fingerprint = samples.fingerprint()
    digest = hashlib.sha256(model.to_onnx().SerializeToString(deterministic=True)).hexdigest()
    identity = asdict(recipe) | {"model": digest, "data": fingerprint}
    identity |= {"seed": asked.seed, "temperature": asked.temperature, "supply": asked.supply}
    with _torch_errors(model.name):
        merits, epoch = _fit(run, checkpoint, identity, progress)

    options = model.design.options
    recorded = replace(options.scenario, temperature=scenario.temperature, supply=scenario.supply)
    result = run.graph.exported() if epoch else model
    result = result.with_layers(
        replace(layer, source_scale=None, source_bias=None) for layer in result.layers
    )
    result = result.with_design(search=None, options=replace(options, scenario=recorded))
    result = profiled(result, samples.limit(min(seen, TUNING_SAMPLES)), engine)
    scored = test.ground_truth is not None and test.split != training.split
    source = None
    reference = None
    reference_inputs = None
    rounded = None
    if earlier := model.design.retraining:
        source = earlier.source_accuracy
        reference = earlier.reference
        reference_inputs = earlier.reference_inputs
        rounded = earlier.rounded_accuracy
    elif scored:
        source = reference_of(model, Evaluator(test, engine)).accuracy
        reference = HeldOut.of(test, len(test))
        reference_inputs = model.feed(test).digest()
        if model.design.quantised_inputs:
            rounded = Evaluator(test, engine).accuracy(model.with_exact_readouts())
    elif samples.ground_truth is not None and seen < len(samples):
        held = samples.take(np.arange(seen, len(samples)))
        source = reference_of(model, Evaluator(held, engine)).accuracy
    record = RetrainingRecord(
        data=Path(training.name).name,
        digest=fingerprint,
        samples=seen,
        held_out=len(samples) - seen,
        merits=tuple(merits),
        epoch=epoch,
        seed=scenario.seed,
        source_accuracy=source,
        reference=reference,
        reference_inputs=reference_inputs,
        rounded_accuracy=rounded,
        start_merit=None if run.validation is None else float(run.validation.start.mean()),
    )
    result = result.with_design(retraining=record, findings=None)
    result.save(output)
    checkpoint.unlink(missing_ok=True)
    if not scored:
        return Retrained(result, None, None, 0, scenario)
    evaluation = Evaluator(test, engine).evaluate(ChipPopulation(result, scenario))
    if source is not None and was_scored_on(result, test):
        measured = measured_accuracy(evaluation, source, "test", scenario.calibrate)
        result = result.with_design(findings=Findings(measured))
        result.save(output)
    return Retrained(result, evaluation.accuracy, source, len(test), scenario)
