"""Compares several lowered designs on the same samples, beside digital logic on the same chip."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from capmin_compiler.common.files import PathLike, check_output, paths_in, write_file
from capmin_compiler.common.keywords import given_keywords, names_of
from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.costs.chip_figures import ChipFigures
from capmin_compiler.data.sources import DataSource
from capmin_compiler.hardware.accelerator import AcceleratorSource
from capmin_compiler.model.golden import golden_model
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.onnx_files import ModelSource
from capmin_compiler.ops.errors import require
from capmin_compiler.options import DataOptions, EngineOptions, Scenario
from capmin_compiler.reports.compared_designs import ComparedDesign, Comparison
from capmin_compiler.reports.notes import COMPUTATION_ONLY, NOT_COUNTED, WHOLE_CHIP, conditions_text
from capmin_compiler.simulation.diagnosis import check_if_implausible
from capmin_compiler.simulation.evaluator import Evaluator
from capmin_compiler.simulation.job import Job
from capmin_compiler.simulation.population import ChipPopulation
from capmin_compiler.simulation.reference import evaluator_for, was_scored_on

_DEFAULT_REPEATS = 3
_FIGURE_FORMS = ("svg", "pdf")


def _with_costs(row: ComparedDesign, chip: ChipFigures) -> ComparedDesign:
    keys = ("energy_per_inference_pj", "latency_us", "area_mm2")
    return replace(row, **{key: getattr(chip, key) for key in keys})


def _rows_of(
    name: str, population: ChipPopulation, evaluator: Evaluator
) -> tuple[ComparedDesign, ...]:
    """Measure one design, and return its row and those of its digital designs."""
    model = population.model
    costs = model.costs
    found = evaluator.evaluate(population)
    check_if_implausible(max(found.accuracies), model, evaluator.samples, evaluator.engine)
    energy = costs.whole.total_energy_per_inference_pj
    worst = found.worst if population.repeats_differ else None
    own = ComparedDesign(name, "analog", model.description().label, found.accuracy, worst, energy)

    bits = model.design.options.lowering.input_bits
    if record := model.design.retraining:  # it no longer has the weights that exact logic runs
        stored = record.rounded_accuracy if bits else record.source_accuracy
        accuracy = stored if was_scored_on(model, evaluator.samples) else None
    else:
        accuracy = evaluator.accuracy(model.with_exact_readouts())
    title = "exact logic" + f", {bits}-bit input" * bool(bits)
    energy = costs.digital_whole.total_energy_per_inference_pj
    exact = ComparedDesign(title, "exact", "every sum exactly", accuracy, None, energy)
    if not costs.chip:
        return own, exact
    rows = _with_costs(own, costs.chip.own), _with_costs(exact, costs.chip.exact)
    one_bit = all(len(x.readout.values) <= 2 and not x.plane for x in model.layers)
    if not (costs.chip.sign_only and one_bit):
        return rows
    accuracy = evaluator.accuracy(golden_model(model))
    title = f"sign-only logic for {name}"
    signs = ComparedDesign(
        title, "sign_only", "each tile's sign", accuracy, None, None, logic_for=name
    )
    return *rows, _with_costs(signs, costs.chip.sign_only)


def _merged(rows: Sequence[ComparedDesign]) -> tuple[ComparedDesign, ...]:
    """Return the rows by kind, with only the cheapest exact logic for each network and input."""

    def energy(row: ComparedDesign) -> float:
        return row.energy_per_inference_pj or np.inf

    exact = sorted((row for row in rows if row.kind == "exact"), key=energy)
    known = {row.name: row.accuracy for row in exact if row.accuracy is not None}
    cheapest: dict[tuple[str, float | None], ComparedDesign] = {}
    for row in exact:
        accuracy = known.get(row.name) if row.accuracy is None else row.accuracy
        cheapest.setdefault((row.name, accuracy), replace(row, accuracy=accuracy))
    analog = (row for row in rows if row.kind == "analog")
    return *analog, *cheapest.values(), *(row for row in rows if row.kind == "sign_only")


def _names(models: Sequence[LoweredModel]) -> list[str]:
    """Return a different name for each design: its file's name, or more where those are equal."""
    names = [Path(model.name).name.removesuffix(".onnx") for model in models]
    counts = Counter(names)
    return [f"{x} ({i + 1})" if counts[x] > 1 else x for i, x in enumerate(names)]


def _notes(rows: Sequence[ComparedDesign], populations: Sequence[ChipPopulation]) -> list[str]:
    """Return sentences that say what each design is, and how it was measured."""
    notes = [f"{row.name}: {row.method}." for row in rows if row.kind == "analog"]
    scenario = populations[0].scenario
    if any(population.repeats_differ for population in populations):
        notes.append(
            f"An accuracy is the mean of {scenario.repeats} chips or runs,"
            f" {conditions_text(scenario)}. Chips are calibrated where the neuron allows that."
        )
    if any(row.kind == "sign_only" for row in rows):
        notes.append("Sign-only logic computes what its design does, without any analog error.")
    if unpriced := [x.name for x in rows if x.kind == "analog" and not x.energy_per_inference_pj]:
        notes.append(
            f"The energy of {', '.join(unpriced)} is not known, so the figure leaves it out."
            " `capminc inspect` on that file alone says why."
        )
    if accelerator := populations[0].model.design.accelerator:
        return [*notes, f"All designs run on {accelerator.summary}.", NOT_COUNTED]
    return [*notes, COMPUTATION_ONLY, WHOLE_CHIP]


def compare_designs(
    designs: Sequence[LoweredModel | ModelSource],
    data: DataSource,
    *,
    accelerator: AcceleratorSource | None = None,
    html: PathLike | None = None,
    figures: PathLike | None = None,
    limit: int | None = None,
    backend: str = "auto",
    threads: int | None = None,
    progress: Progress = silent,
    **settings: Any,
) -> Comparison:
    """Score lowered designs on the test split, and set their energies beside those of logic.

    The options are the flags of `capminc inspect` for several files.
    """
    scenario_keys = ("repeats", "seed", "temperature", "supply")
    given = given_keywords(settings, compare_designs, [*names_of(DataOptions), *scenario_keys])
    scenario = Scenario(repeats=_DEFAULT_REPEATS).with_keywords(
        **{key: given.get(key) for key in scenario_keys}
    )
    require(isinstance(designs, list | tuple) and designs, "Give a list of the designs to compare.")
    models = [LoweredModel.of(design).placed_on(accelerator) for design in designs]
    for model in models:
        require(
            model.design.accelerator == models[0].design.accelerator,
            f"{models[0].name} and {model.name} are placed on different accelerators, so their"
            " energies cannot be compared. Give one --accelerator for all.",
        )
    pictures = [Path(figures, f"comparison.{form}") for form in _FIGURE_FORMS] if figures else []
    inputs = [*paths_in(*designs, data, accelerator), *(x for m in models for x in m.sources)]
    for path in (*pictures, *([html] if html else [])):
        check_output(path, inputs)

    rows = list[ComparedDesign]()
    populations = []
    for name, model in zip(_names(models), models, strict=True):
        engine_options = EngineOptions(backend, threads)
        job = Job.open(model, DataOptions.from_keywords(given), engine_options, progress)
        populations.append(ChipPopulation(job.model, scenario).calibrated())
        populations[-1].warn_of_extrapolation()
        samples = job.samples(data, "test", limit)
        engine = job.engine(len(samples) * (scenario.repeats + 2)).with_prefix_cache()
        evaluator = evaluator_for(job.model, samples, engine)
        rows += _rows_of(name, populations[-1], evaluator)
    notes = _notes(rows, populations)
    merged = _merged(rows)
    if any(row.accuracy is None for row in merged):
        notes.append(
            "A retrained file does not know its source's accuracy on these samples. To see that of"
            " exact logic, add a file that is not retrained."
        )
    if samples.ground_truth is None:
        notes.append("The data has no labels, so the exact model's outputs stand for them.")
    result = Comparison(merged, len(samples), evaluator.measure, tuple(notes))
    if not (html or figures):
        return result
    from capmin_compiler.reports import comparison_page  # matplotlib is slow to import

    for path in pictures:
        write_file(path, comparison_page.picture(result, path.suffix[1:]))
    if html:
        write_file(html, comparison_page.page(result))
    return replace(result, files=(*pictures, *([Path(html)] if html else [])))
