"""`retrain`: adapt a lowered model to its own readouts, from nothing but the file and data."""

import hashlib
import math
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
from capmin_compiler.design.lowering import profiled
from capmin_compiler.design.tuning import TUNING_SAMPLES, Tuner
from capmin_compiler.model.data_options import DataOptions
from capmin_compiler.model.engine import Engine
from capmin_compiler.model.evaluation import Exam
from capmin_compiler.model.lot import Lot
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.metadata import HeldOut, Retraining, read_held_out
from capmin_compiler.model.misfits import check_fit
from capmin_compiler.model.onnx_files import ModelSource, naming
from capmin_compiler.ops.draws import Noise
from capmin_compiler.ops.errors import DataError, ModelError, require
from capmin_compiler.runtime.select import open_backend
from capmin_compiler.training.checkpoints import (
    Checkpoint,
    batch_rows,
)
from capmin_compiler.training.graph import TrainingGraph
from capmin_compiler.training.recipes import RetrainingRecipe
from capmin_compiler.training.teacher import Teacher, outputs_of, scores_of

_CHIPS = 16
_MOST_HELD_OUT = 3000
_WARM_UP_STEPS = 20


@dataclass(frozen=True)
class Retrained:
    """The accuracies are on the test split, and None without a labelled one."""

    model: LoweredModel
    accuracy: float | None
    source_accuracy: float | None
    samples: int


class _Run:
    """Samples from `seen` on are held out. Step i takes the same batch and draws in every run."""

    def __init__(
        self,
        model: LoweredModel,
        samples: Samples,
        seen: int,
        recipe: RetrainingRecipe,
        engine: Engine,
    ) -> None:
        self._seen, self._recipe, self._engine, self._feed = (
            seen,
            recipe,
            engine,
            model.feed(samples),
        )
        self._held_rows = np.arange(seen, len(samples))
        self._held, tuning = (
            samples.take(self._held_rows),
            samples.take(np.arange(min(seen, TUNING_SAMPLES))),
        )
        self.teacher = Teacher.of(
            outputs_of(model.source(), samples, engine), samples.labels, recipe.distillation
        )
        self.source_merit = self.teacher.merit(
            self.teacher.outputs[self._held_rows], self._held_rows
        )
        if not (model.design.options.tuned or model.design.retraining):
            model = Tuner.keeping_order(model.unclipped(), tuning, engine).rescaled(model, engine)
        self._model, self._scores = model, scores_of(model)
        chips = [model]
        if model.design.circuit.has_chips:
            # Seeds far from those that `run` starts at, so that it scores on other chips.
            drawn = Lot.as_sold(model)
            chips = [drawn.draw(2**32 * (recipe.seed + 1) + chip)[0][0] for chip in range(_CHIPS)]
        device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
        self.graph = TrainingGraph(model, chips, device)
        self._size = min(model.graph().fixed_batch_size or recipe.batch_size, seen)
        starts = range(0, len(tuning) - self._size + 1, self._size)
        self._tuning = [self._feed(start, start + self._size) for start in starts or [0]]
        self.graph.start_from(self._tuning)
        self.optimiser = torch.optim.Adam(self.graph.parameters(), recipe.learning_rate, fused=True)
        self.per_epoch = seen // self._size
        self.steps = recipe.epochs * self.per_epoch

    def step(self, step: int) -> None:
        recipe = self._recipe
        rows = batch_rows(step, self._size, self._seen, [recipe.seed])
        warm = min(1, (step + 1) / min(_WARM_UP_STEPS, self.steps / 4))
        share = warm * (1 + math.cos(math.pi * step / self.steps)) / 2
        self.optimiser.param_groups[0]["lr"] = recipe.learning_rate * share
        self.graph.train().draw(Noise(2**32 * (recipe.seed + 1) + step), step)
        self.optimiser.zero_grad()
        loss = self.teacher.loss(self.graph(self._feed.rows(rows), self._scores), rows)
        require(
            loss.requires_grad and torch.isfinite(loss),
            f"{self._model.name}: the loss is not finite, or no gradient leads from it to anything"
            " that could learn. Lower --learning-rate, or export the model without the ops that the"
            " warnings name.",
            ModelError,
        )
        torch.autograd.backward(loss)
        self.optimiser.step()
        self.graph.after_step()

    def exported(self) -> LoweredModel:
        return self.graph.exported(self._model)

    def merit(self) -> float:
        self.graph.settle(self._tuning, 2**32 * (self._recipe.seed + 1))
        engine = replace(self._engine, progress=silent)
        return self.teacher.merit(outputs_of(self.exported(), self._held, engine), self._held_rows)

    def restore(self, network: dict[str, Any]) -> None:
        self.graph.load_state_dict(network)
        self.graph.after_step()


def _fit(run: _Run, checkpoint: Path, identity: dict[str, Any], progress: Progress) -> list[float]:
    """Train, resuming from the checkpoint, and end at the best epoch. Returns each one's merit."""
    stored = Checkpoint(checkpoint, identity, run.graph, run.optimiser, run.steps)
    state = stored.state
    merits: list[float] = state.setdefault("merits", [])
    run.graph.after_step()
    for step in stored.steps(run.per_epoch, "Retraining", progress):
        run.step(step)
        if (step + 1) % run.per_epoch == 0:
            merits.append(run.merit())
            if merits[-1] == max(merits):
                state["best"] = {key: x.clone() for key, x in run.graph.state_dict().items()}
    run.restore(state["best"])
    return merits


def _split(model: LoweredModel, samples: Samples, recipe: RetrainingRecipe) -> tuple[Samples, int]:
    """The samples with the held-out ones last, and how many come before those."""
    require(
        len(samples) >= 4,
        f"{samples.name}: retraining needs at least 4 samples. Add some.",
        DataError,
    )
    count = recipe.hold_out or min(_MOST_HELD_OUT, max(1, len(samples) // 10))
    with naming(model.name):
        recorded = read_held_out(model.structure)
    if recipe.hold_out is None and recorded and recorded.split(samples)[1] is not None:
        count = recorded.count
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
    recipe = parse(RetrainingRecipe, settings)
    checkpoint = Path(f"{output}.checkpoint")
    for path in (output, checkpoint):
        check_output(
            path, [*model.sources, *(x for x in (lowered, data) if isinstance(x, str | Path))]
        )
    engine = Engine(open_backend(), threads, progress=progress)
    training, test = (model.load_data(data, split, progress) for split in ("train", "test"))
    samples, seen = _split(model, training, recipe)
    check_fit(model, samples, engine, refuse=True)
    if threads:
        torch.set_num_threads(threads)
    run, fingerprint = _Run(model, samples, seen, recipe, engine), samples.fingerprint()
    digest = hashlib.sha256(model.to_onnx().SerializeToString(deterministic=True)).hexdigest()
    merits = _fit(
        run, checkpoint, asdict(recipe) | {"model": digest, "data": fingerprint}, progress
    )

    records = [replace(r, source_scale=None, source_bias=None) for r in model.design.layers]
    result = run.exported().with_design(layers=tuple(records), search=None)
    result = profiled(result, samples.limit(min(seen, TUNING_SAMPLES)), engine)
    scored = test.labels is not None and test.split != training.split
    source, reference = run.source_merit if samples.labels is not None else None, None
    if earlier := model.design.retraining:
        source, reference = earlier.source_accuracy, earlier.reference
    elif scored:
        source = Exam.of(test, engine).accuracy(model.unclipped())
        reference = HeldOut.of(test, len(test))
    record = Retraining(
        data=Path(training.name).name,
        digest=fingerprint,
        samples=seen,
        held_out=len(samples) - seen,
        merits=tuple(merits),
        epoch=len(merits) - merits[::-1].index(max(merits)),
        seed=recipe.seed,
        source_accuracy=source,
        reference=reference,
    )
    result = result.with_design(retraining=record)
    result.save(output)
    checkpoint.unlink(missing_ok=True)
    accuracy = Exam.of(test, engine).evaluate(Lot.as_sold(result)).accuracy if scored else None
    return Retrained(result, accuracy, source if scored else None, len(test) if scored else 0)
