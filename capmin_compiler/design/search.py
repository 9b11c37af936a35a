"""This module searches for the cheapest design whose loss on training data is within `--budget`.

Candidates are tried from the cheapest up, since under variation a larger capacitor is not always
better. A design that keeps every level comes last. A neuron that times no spikes has no capacitor
to choose, so its search is the one in layer_choice.py.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice, takewhile

import numpy as np

from capmin_compiler.data.samples import Samples
from capmin_compiler.design.budget_check import BudgetCheck, Verdict
from capmin_compiler.design.designer import Designer
from capmin_compiler.design.layer_choice import LayerChoice
from capmin_compiler.design.lowering import FrontEnd
from capmin_compiler.design.readouts import with_method
from capmin_compiler.design.sensitivity import layer_groups, limiting_layers, sensitivities
from capmin_compiler.design.tuning import TUNING_SAMPLES
from capmin_compiler.hardware.variation import NOMINAL
from capmin_compiler.methods.exact import Exact
from capmin_compiler.methods.method import Method
from capmin_compiler.model.design import Findings
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.errors import DataError, OptionError, require
from capmin_compiler.options import CompileOptions, Scenario
from capmin_compiler.simulation.diagnosis import check_fit
from capmin_compiler.simulation.engine import Engine
from capmin_compiler.simulation.population import ChipPopulation

_WORTH_TUNING = 0.97
"""Tuning is slow, so a candidate must have less than this share of a cheaper one's error."""

_HARMLESS = 1.02
"""A shorter read may raise the squared error by at most this factor."""

_STRIDE = 3
"""The number of tuned candidates in a group."""

_LAYER_CHOICE_BLOCK = 5000
"""The samples in a round of the layer choice. Its rounds are short, so that they see many chips."""


def _squared_error(model: LoweredModel) -> float:
    """Return the expected squared error of one read, in levels², summed over the layers."""
    total = 0.0
    for layer in model.layers:
        errors = layer.readout.values - np.arange(layer.array_size + 1)[:, None]
        total += float(np.array(layer.histogram) @ (layer.readout.p_map * errors**2).sum(axis=1))
    return total


def _improving(models: Iterable[LoweredModel]) -> Iterator[LoweredModel]:
    """Yield only the models whose squared error is clearly below that of the last one yielded."""
    least = np.inf
    for model in models:
        if (error := _squared_error(model)) < _WORTH_TUNING * least:
            least = error
            yield model


def _is_lossless(model: LoweredModel) -> bool:
    """Return whether the design has exact readouts, and no chip errors or tuning to test."""
    design = model.design
    return (
        not (design.circuit.has_chips or design.options.method.tuned)
        and design.options.lowering.parity
        and not design.quantised_inputs
        and all(
            a.readout == b.readout
            for a, b in zip(model.layers, model.with_exact_readouts().layers, strict=True)
        )
    )


class _Search:
    """Runs one search for the cheapest design that passes the budget check.

    It tries the candidates of each of the `designers` in turn. A later designer wins only with a
    strictly cheaper design.
    """

    def __init__(
        self, designers: list[Designer], options: CompileOptions, check: BudgetCheck, engine: Engine
    ) -> None:
        self._designers = designers
        self._options = options
        self._check = check
        self._engine = engine
        self._designer = designers[0]
        self._target = options.target(designers[0].exact.design.circuit)
        self._budget = options.search.budget_or_default
        self._verdicts: list[Verdict] = []
        self._last_failed: LoweredModel | None = None

    def _cost(self, model: LoweredModel) -> float:
        """Return what the search minimises: the design's energy or its capacitance."""
        costs = model.costs
        by_energy = self._options.search.minimise == "energy"
        return (costs.fullest_energy_pj if by_energy else costs.capacitance_pf) or 0.0

    def _candidates(self, methods: list[Method]) -> Iterator[LoweredModel]:
        """Return the methods' untuned designs, from the cheapest up.

        The methods already come in the order of their capacitance. To minimise energy, their
        variants with shorter reads are added, and all are sorted by energy.
        """
        if self._options.search.minimise != "energy":
            return map(self._designer.draft, methods)
        methods = methods + [short for one in methods for short in one.shorter_reads(self._target)]
        energies = {x: self._cost(self._designer.draft(x)) for x in methods}
        return map(self._designer.draft, sorted(energies, key=energies.__getitem__))

    def _try(self, model: LoweredModel) -> tuple[LoweredModel | None, Verdict]:
        """Tune and judge a candidate. Return (the tuned model or None if it fails, verdict)."""
        model = self._designer.tune(model, self._engine)
        if _is_lossless(model) and self._options.scenario.conditions == (NOMINAL,):
            verdict = Verdict(True, 0.0, 0.0, 0)
        else:
            verdict = self._check.verdict(model, self._options.search.target_yield)
        self._verdicts.append(verdict)
        if not verdict.passed:
            self._last_failed = model
        options = self._options.search
        search = self._check.result(verdict, options, options.minimise or "capacitance")
        return model.with_design(search=search) if verdict.passed else None, verdict

    def _first_to_pass(self, methods: list[Method], below: float) -> LoweredModel | None:
        """Return the cheapest candidate that passes and costs less than `below`, if any.

        Tuning is slow, so tuned candidates go in groups, and the last and most accurate of a group
        is tried first. If it is over the budget by more than a standard error, the group is
        skipped.
        """
        candidates: Iterator[LoweredModel]
        candidates = takewhile(lambda x: self._cost(x) < below, self._candidates(methods))
        stride = 1
        if self._options.method.tuned:
            candidates = _improving(candidates)
            stride = _STRIDE
        while group := list(islice(candidates, stride)):
            self._engine.progress(
                "Trying designs", min(len(self._verdicts), len(methods)), len(methods) + 1
            )
            best, verdict = self._try(group[-1])
            if verdict.loss - verdict.error <= self._budget:
                passing = (self._try(model)[0] for model in group[:-1])
                if found := next(filter(None, passing), best):
                    return found
        return None

    def _with_a_shorter_read(self, model: LoweredModel) -> LoweredModel:
        """Return the design with a shorter read if that adds hardly any error and still passes.

        Where late spikes carry almost no information, ending the read early saves time and energy
        on the same capacitor.
        """
        for method in model.design.options.method.shorter_reads(self._target):
            shorter = self._designer.draft(method)
            if _squared_error(shorter) <= _HARMLESS * _squared_error(model):
                return self._try(shorter)[0] or model
        return model

    def _lossless(self) -> LoweredModel:
        """Return the design that keeps every level, which is the search's last resort."""
        asked = self._options.method
        method = Exact("direct", asked.ranges, asked.sigma, monte_carlo=asked.monte_carlo)
        tuner = self._designer.tuner
        return with_method(tuner.exact if tuner else self._designer.exact, method)

    def _limiting_layers(self, samples: Samples) -> tuple[str, ...]:
        """Return the layers that cause most of the loss of the last design that failed."""
        if self._last_failed is None or len(layer_groups(self._last_failed)) == 1:
            return ()
        return tuple(limiting_layers(sensitivities(self._last_failed, samples, self._engine)))

    def run(self, samples: Samples) -> LoweredModel:
        """Return the cheapest passing design with its `SearchResult`, or raise if none passes.

        The layers that limit it are found on the `samples`.
        """
        methods = self._options.method.candidates(self._target)
        require(
            methods,
            f"--budget does not apply to --method {self._options.method.name}. Leave it out.",
        )
        found = None
        winner = self._designer
        for designer in self._designers:
            self._designer = designer
            if cheaper := self._first_to_pass(methods, self._cost(found) if found else np.inf):
                found = cheaper
                winner = designer
        self._designer = winner
        found = found or self._try(self._lossless())[0]
        self._engine.progress("Trying designs", len(methods) + 1, len(methods) + 1)
        limiting = self._limiting_layers(samples)
        if found is None:
            best = min(self._verdicts, key=lambda verdict: verdict.loss + verdict.error)
            exclude = f" --exclude {limiting[0]!r}, which limits it most," if limiting else ""
            raise OptionError(
                f"{self._designer.exact.name}: no design stays within --budget"
                f" {self._budget:g}, not even the one that keeps every level. The best"
                f" {self._check.described(best)}. Raise --budget, lower the variation,{exclude}"
                " give the circuit a trim, or give more labelled --data."
            )
        found = self._with_a_shorter_read(found)
        assert found.design.search is not None
        return found.with_design(
            search=replace(found.design.search, candidates=len(self._verdicts)),
            findings=Findings(limiting_layers=limiting),
        )


def _scenario_of(exact: LoweredModel, options: CompileOptions) -> Scenario:
    """Return the scenario in which a search judges its designs.

    Chips are calibrated where that is possible. If a yield is asked for and the circuit has no
    errors of its own, each chip is one draw of σ.
    """
    scenario = options.scenario
    if options.search.target_yield and not exact.design.circuit.has_chips:
        scenario = replace(scenario, variation="chip")
    return ChipPopulation(exact, scenario).calibrated().scenario


def cheapest_design(
    exact: LoweredModel,
    options: CompileOptions,
    samples: Samples,
    unseen: Samples | None,
    front: FrontEnd,
    engine: Engine,
) -> LoweredModel:
    """Search for the cheapest design that stays within the budget, and return it.

    A tuned method is fitted to at most a quarter of the training `samples`, and the rest judge the
    candidates. If there are `unseen` samples, which were held out of training, those judge instead.
    `front` has lowered the model, and can do so again with other digital layers.
    """
    require(
        min(len(samples), options.search.design_samples) >= 8,
        f"{samples.name}: a search needs at least 8 samples, and thousands to mean much.",
        DataError,
    )
    accuracy = check_fit(exact, unseen or samples, engine, refuse=True)
    first = samples.shuffled(options.search.design_samples)
    chooses_layers = not exact.design.circuit.times_spikes
    designers = [Designer(exact)]
    tuning = 0
    if options.method.tuned:
        tuning = min(TUNING_SAMPLES, len(first) // 4)
        if exact.design.circuit.has_chips and options.lowering.alternate is None:
            layers = tuple(replace(layer, alternate=True) for layer in exact.layers)
            designers.insert(0, Designer(replace(exact, layers=layers)))
        designers = [one.tuning_on(first.take(np.arange(tuning)), engine) for one in designers]
    # Unless --design-samples sets a limit, an undecided design gets further samples.
    size = min(len(first) - tuning, _LAYER_CHOICE_BLOCK if chooses_layers else len(first))
    pool = samples.shuffled(len(samples)) if options.search.calibration_samples is None else first
    rows = np.arange(tuning, len(pool))
    blocks = (
        [unseen] if unseen else [pool.take(rows[i : i + size]) for i in range(0, len(rows), size)]
    )
    budget = options.search.budget_or_default
    scenario = _scenario_of(exact, options)
    source = front.unquantised if exact.design.quantised_inputs else exact
    check = BudgetCheck(source, blocks, unseen is not None, budget, scenario, engine)
    if chooses_layers:
        assert designers[0].tuner is not None
        found = LayerChoice(designers[0].tuner, front.keeping_digital, options, check, engine).run()
    else:
        found = _Search(designers, options, check, engine).run(first)
    assert found.design.search is not None
    return found.with_design(search=replace(found.design.search, unclipped_accuracy=accuracy))
