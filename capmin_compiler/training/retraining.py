"""`retrain`: adapt a lowered model to its own readouts, from nothing but the file and data."""

import hashlib
import math
import warnings
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from capmin_compiler.common.files import PathLike, check_output
from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.common.records import parse
from capmin_compiler.data.samples import Samples
from capmin_compiler.data.sources import DataSource
from capmin_compiler.design.profiling import profiled
from capmin_compiler.design.tuning import TUNING_SAMPLES, Tuner
from capmin_compiler.hardware.errors import conditions_of
from capmin_compiler.model.data_options import DataOptions
from capmin_compiler.model.engine import Engine
from capmin_compiler.model.evaluation import Exam
from capmin_compiler.model.lot import Lot
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.marking import Marks
from capmin_compiler.model.metadata import HeldOut, Retraining, read_held_out
from capmin_compiler.model.misfits import check_fit
from capmin_compiler.model.onnx_files import ModelSource, naming
from capmin_compiler.ops.draws import Noise
from capmin_compiler.ops.errors import CapminWarning, DataError, ModelError, require
from capmin_compiler.runtime.select import open_backend
from capmin_compiler.training.checkpoints import (
    Checkpoint,
    batch_rows,
)
from capmin_compiler.training.choosing import Jury, clearly_better
from capmin_compiler.training.graph import TrainingGraph
from capmin_compiler.training.recipes import RetrainingRecipe
from capmin_compiler.training.teacher import Teacher, outputs_of, scores_of

_STEPS_A_CHIP = 4
_SETTLING_CHIPS = 8
_MOST_ROUNDED = 0.1
_MOST_HELD_OUT = 3000
_WARM_UP_STEPS = 20


@dataclass(frozen=True)
class Retrained:
    """The accuracies are on the test split, and None without a labelled one."""

    model: LoweredModel
    accuracy: float | None
    source_accuracy: float | None
    samples: int


class _DivergedError(Exception):
    """The loss is not finite, or leads to nothing that could learn."""


class _Run:
    """Samples from `seen` on are held out.

    Step i takes the same batch, chip and draws in any run.
    """

    def __init__(
        self,
        model: LoweredModel,
        samples: Samples,
        seen: int,
        recipe: RetrainingRecipe,
        engine: Engine,
    ) -> None:
        self._seen, self._recipe, self._feed = seen, recipe, model.feed(samples)
        # Far from the seeds that `run` starts at, so that it scores on other chips.
        self._first_seed, source = 2**32 * (recipe.seed + 1), model.source()
        self.conditions = model.design.options.conditions
        if recipe.temperature or recipe.supply:
            self.conditions = conditions_of(recipe.temperature, recipe.supply)
        tuning = samples.take(np.arange(min(seen, TUNING_SAMPLES)))
        self.jury: Jury | None = None
        if seen < len(samples):
            held = samples.take(np.arange(seen, len(samples)))
            self.jury = Jury(model, held, self.conditions, self._first_seed + 2**31, engine)
        exam = Exam.of(samples, engine, source)
        next(exam.batches(source))
        assert exam.key is not None
        self._scores = scores_of(model, exam.measure == "r2")
        outputs = outputs_of(source, self._scores, samples, engine)
        labelled = samples.answers is not None
        self._teacher = Teacher.of(outputs, exam.key, labelled, recipe.distillation)
        if not (model.design.options.tuned or model.design.retraining):
            model = Tuner.keeping_order(model.unclipped(), tuning, engine).rescaled(model, engine)
        device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
        self.graph, self._chip = TrainingGraph(model, device), -1
        self._size = min(model.graph().fixed_batch_size or recipe.batch_size, seen)
        starts = range(0, len(tuning) - self._size + 1, self._size)
        self._tuning = [self._feed(start, start + self._size) for start in starts or [0]]
        self._compare_with_run(model, samples.take(np.arange(self._size)), engine)
        self.graph.start_from(self._tuning)
        self.optimiser = torch.optim.Adam(self.graph.parameters(), recipe.learning_rate, fused=True)
        self.per_epoch = seen // self._size
        self.steps = recipe.epochs * self.per_epoch

    def _compare_with_run(self, model: LoweredModel, samples: Samples, engine: Engine) -> None:
        expected = outputs_of(model, self._scores, samples, replace(engine, progress=silent))
        found = self.graph.check(self._feed(0, len(samples)), self._scores).detach().cpu()
        errors = (found.reshape(expected.shape) - expected).abs().reshape(len(samples), -1).amax(1)
        if (share := float((errors > 0.02 * expected.abs().max()).float().mean())) > _MOST_ROUNDED:
            message = (
                f"{model.name}: in PyTorch, {share:.0%} of the samples give other outputs than in"
                " `run`, through rounding at a threshold. Each epoch is still judged by `run`."
            )
            warnings.warn(message, CapminWarning, stacklevel=2)

    def _put_on_chip(self, number: int) -> None:
        """Each is a fresh one, in the next of the conditions."""
        condition = self.conditions[number % len(self.conditions)]
        lot = Lot.as_sold(self.graph.as_designed(), conditions=[condition])
        self.graph.put_on(lot.draw(self._first_seed + number)[0][0])
        self._chip = number

    def step(self, step: int) -> None:
        recipe = self._recipe
        rows = batch_rows(step, self._size, self._seen, [recipe.seed])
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
        for number, batch in enumerate(self._tuning):
            if number < _SETTLING_CHIPS:
                self._put_on_chip(self.steps + number)
            yield batch

    def marks(self) -> Marks | None:
        """Of the model as it stands, which is then ready to be exported."""
        self.graph.settle(self._on_other_chips(), self._first_seed)
        try:
            model = self.graph.exported()
            return None if self.jury is None else self.jury.marks(model)
        except ModelError as error:  # a scale or an output that is not finite
            raise _DivergedError from error

    def restore(self, network: dict[str, Any]) -> None:
        self.graph.load_state_dict(network, strict=False)
        self.graph.after_step()


def _fit(
    run: _Run, checkpoint: Path, identity: dict[str, Any], progress: Progress
) -> tuple[list[float], int]:
    """Train, resuming from the checkpoint. Returns each epoch's merit and the chosen one."""
    stored = Checkpoint(checkpoint, identity, run.graph, run.optimiser, run.steps)
    state = stored.state
    merits: list[float] = state.setdefault("merits", [])
    run.graph.after_step()
    try:
        for step in stored.steps(run.per_epoch, "Retraining", progress):
            run.step(step)
            if (step + 1) % run.per_epoch == 0:
                if (marks := run.marks()) is not None:
                    merits.append(float(marks.mean()))
                    if "marks" in state and clearly_better(state["marks"].numpy(), marks):
                        continue
                    state["marks"] = torch.from_numpy(marks)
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
    if run.jury and not run.jury.beats_the_start(run.jury.marks(run.graph.exported())):
        return merits, 0
    return merits, state.get("epoch") or len(merits) - merits[::-1].index(max(merits))


def _split(model: LoweredModel, samples: Samples, recipe: RetrainingRecipe) -> tuple[Samples, int]:
    """The samples with the held-out ones last, and how many come before those."""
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
    model = DataOptions.taken_from(settings).applied(LoweredModel.of(lowered))
    lists = {
        key: np.ravel(settings[key])
        for key in ("temperature", "supply")
        if settings.get(key) is not None
    }
    recipe = parse(RetrainingRecipe, settings | lists)
    checkpoint = Path(f"{output}.checkpoint")
    for path in (output, checkpoint):
        check_output(
            path, [*model.sources, *(x for x in (lowered, data) if isinstance(x, str | Path))]
        )
    engine = Engine(open_backend(), threads, progress=progress)
    training, test = (model.load_data(data, split, progress) for split in ("train", "test"))
    if training.split == "test":
        message = (
            f"{training.name} has only a test split, so it is trained on. Score it on other data."
        )
        warnings.warn(message, CapminWarning, stacklevel=2)
    samples, seen = _split(model, training, recipe)
    check_fit(model, samples, engine, refuse=True)
    if threads:
        torch.set_num_threads(threads)
    run, fingerprint = _Run(model, samples, seen, recipe, engine), samples.fingerprint()
    digest = hashlib.sha256(model.to_onnx().SerializeToString(deterministic=True)).hexdigest()
    merits, epoch = _fit(
        run, checkpoint, asdict(recipe) | {"model": digest, "data": fingerprint}, progress
    )

    records = [replace(r, source_scale=None, source_bias=None) for r in model.design.layers]
    result = (run.graph.exported() if epoch else model).with_design(
        layers=tuple(records), search=None
    )
    result = profiled(result, samples.limit(min(seen, TUNING_SAMPLES)), engine)
    scored = test.answers is not None and test.split != training.split
    source, reference = None, None
    if earlier := model.design.retraining:
        source, reference = earlier.source_accuracy, earlier.reference
    elif scored:
        source = Exam.of(test, engine).accuracy(model.unclipped())
        reference = HeldOut.of(test, len(test))
    elif samples.answers is not None and seen < len(samples):
        held = samples.take(np.arange(seen, len(samples)))
        source = Exam.of(held, engine).accuracy(model.unclipped())
    record = Retraining(
        data=Path(training.name).name,
        digest=fingerprint,
        samples=seen,
        held_out=len(samples) - seen,
        merits=tuple(merits),
        epoch=epoch,
        seed=recipe.seed,
        source_accuracy=source,
        reference=reference,
        start_merit=None if run.jury is None else float(run.jury.start.mean()),
    )
    result = result.with_design(retraining=record)
    result.save(output)
    checkpoint.unlink(missing_ok=True)
    lot = Lot.as_sold(result, conditions=run.conditions)
    accuracy = Exam.of(test, engine).evaluate(lot).accuracy if scored else None
    return Retrained(result, accuracy, source if scored else None, len(test) if scored else 0)
