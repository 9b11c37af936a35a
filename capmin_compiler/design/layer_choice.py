"""This module chooses which layers stay digital, so that a design stays within `--budget`.

It is the search for a neuron whose circuit fixes its readings, such as the race neuron. Such a
neuron has no capacitor to enlarge, so the only way to gain accuracy is to compute a layer in logic.

The layers are ranked by the disturbance that they cause for each picojoule that they save. The
search finds by bisection how many from the top of that list must stay digital. It then tries to
make single ones of those analog again.

While it searches, a digital layer is simulated as an analog one with an exact readout. That gives
the same sums, and is about ten times as fast. Only the winner is lowered again.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from capmin_compiler.design.budget_check import BudgetCheck, Verdict
from capmin_compiler.design.readouts import with_method
from capmin_compiler.design.sensitivity import LayerNames, layer_groups, sensitivities
from capmin_compiler.design.tuning import Tuner
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.errors import OptionError
from capmin_compiler.options import CompileOptions
from capmin_compiler.simulation.engine import Engine

Lower = Callable[[Mapping[str, str]], LoweredModel]
"""A function that lowers the source with more digital layers, given with a reason for each."""

Groups = frozenset[LayerNames]

_MOST_SINGLE_TRIALS = 4
_TOO_SENSITIVE = "--budget keeps it digital, because of the accuracy that its errors cost"
_NO_SAVING = "--budget keeps it digital, because logic takes less energy for it"


@dataclass(frozen=True)
class _Trial:
    """Holds a tuned design, the indices of its digital layers, and the verdict on it."""

    model: LoweredModel
    in_logic: frozenset[int]
    verdict: Verdict


def _savings(design: LoweredModel, all_digital: LoweredModel) -> dict[LayerNames, float]:
    """Return the energy that each group of layers saves by being analog.

    On an accelerator it is that of the whole chip. If the energies are not known, or if no group
    saves any, the number of reads stands for it, so that as much as possible stays analog.
    """
    groups = layer_groups(design)
    digital = {layer.name: layer for layer in all_digital.design.skipped}
    found = {}
    if len(groups) > 1 and design.costs.whole.total_energy_per_inference_pj:
        for names, layers in groups.items():
            skipped = (*design.design.skipped, *(digital[name] for name in names))
            others = design.with_layers(x for x in design.layers if x not in layers)
            energy = others.with_design(skipped=skipped).costs.fullest_energy_pj
            found[names] = (energy or 0) - (design.costs.fullest_energy_pj or 0)
    if any(saving > 0 for saving in found.values()):
        return found
    return {names: sum(x.sub_macs or x.weights.size for x in groups[names]) for names in groups}


class LayerChoice:
    """Runs one search for the layers that stay digital."""

    def __init__(
        self,
        tuner: Tuner,
        lower: Lower,
        options: CompileOptions,
        check: BudgetCheck,
        engine: Engine,
    ) -> None:
        self._tuner = tuner
        self._lower = lower
        self._options = options
        self._check = check
        self._engine = engine
        self._trials: dict[Groups, _Trial] = {}
        self._draft = draft = with_method(tuner.exact, options.method)
        self._damage = sensitivities(
            tuner.rescaled(draft, engine, alone=True), tuner.samples, engine
        )
        everything = {name: "" for names in self._damage for name in names}
        self._savings = _savings(draft, lower(everything))

    def _trial(self, analog: Groups) -> _Trial:
        """Build and tune the design in which these groups are analog, and judge its mean loss."""
        if analog not in self._trials:
            self._engine.progress("Trying designs", len(self._trials), len(self._trials) + 1)
            model = self._draft
            groups = layer_groups(self._tuner.exact)
            digital = [layer for names in groups if names not in analog for layer in groups[names]]
            for layer in digital:
                model = model.with_layer(replace(layer, setup=model.layers[layer.index].setup))
            in_logic = frozenset(layer.index for layer in digital)
            model = self._tuner.rescaled(model, self._engine, in_logic=in_logic)
            verdict = self._check.mean_verdict(model, in_logic)
            self._trials[analog] = _Trial(model, in_logic, verdict)
        return self._trials[analog]

    def _passes(self, analog: Groups) -> bool:
        return self._trial(analog).verdict.passed

    def _total(self, of: dict[LayerNames, float], groups: Groups) -> float:
        return sum(of[group] for group in sorted(groups))

    def _longest_passing(self, ranked: list[LayerNames]) -> int:
        """Return how many of the first groups can be analog together, found by bisection."""
        if self._passes(frozenset(ranked)):
            return len(ranked)
        passing = 0
        failing = len(ranked)
        while failing - passing > 1:
            middle = (passing + failing) // 2
            if self._passes(frozenset(ranked[:middle])):
                passing = middle
            else:
                failing = middle
        return passing

    def _add_single_groups(self, analog: Groups, others: list[LayerNames]) -> None:
        """Try to add each of the other groups, unless a design that disturbed less has failed."""
        most = len(self._trials) + _MOST_SINGLE_TRIALS
        for group in others:
            failed = (x for x, trial in self._trials.items() if not trial.verdict.passed)
            limit = min(self._total(self._damage, groups) for groups in failed)
            wider = analog | {group}
            promising = self._total(self._damage, wider) < limit and len(self._trials) < most
            if promising and self._passes(wider):
                analog = wider

    def run(self) -> LoweredModel:
        """Return the cheapest passing design with its `SearchResult`, or raise if none passes."""
        saving = [group for group in self._savings if self._savings[group] > 0]
        ranked = sorted(saving, key=lambda group: self._damage[group] / self._savings[group])
        count = self._longest_passing(ranked)
        self._add_single_groups(frozenset(ranked[:count]), ranked[count:])

        # A yield takes dozens of chips to show, so only designs with a good mean are put to it.
        candidates = {groups for groups, trial in self._trials.items() if trial.verdict.passed}
        candidates.add(frozenset([min(ranked, key=self._damage.__getitem__)]))
        while candidates:
            analog = max(candidates, key=lambda x: (self._total(self._savings, x), sorted(x)))
            candidates.remove(analog)
            if len(analog) > 1:  # in case it fails
                candidates.add(analog - {max(analog, key=ranked.index)})
            if not self._passes(analog):
                continue
            trial = self._trials[analog]
            target = self._options.search.target_yield
            verdict = self._check.verdict(trial.model, target, trial.in_logic)
            self._trials[analog] = replace(trial, verdict=verdict)
            if verdict.passed:
                self._engine.progress("Trying designs", len(self._trials), len(self._trials))
                result = self._check.result(verdict, self._options.search, "energy")
                search = replace(result, candidates=len(self._trials))
                return self._lowered(analog).with_design(search=search)
        raise self._no_analog_layer()

    def _lowered(self, analog: Groups) -> LoweredModel:
        """Return a trial's design with its digital layers as ordinary nodes of the graph."""
        tuned = self._trials[analog].model
        reasons = {
            name: _TOO_SENSITIVE if saving > 0 else _NO_SAVING
            for names, saving in self._savings.items()
            if names not in analog
            for name in names
        }
        if not reasons:
            return tuned
        model = self._lower(reasons)
        known = {layer.name: layer for layer in tuned.layers}
        layers = (replace(known[x.name], index=x.index, shares=x.shares) for x in model.layers)
        design = replace(tuned.design, skipped=model.design.skipped, split=model.design.split)
        design = replace(design, holds_its_source=model.design.holds_its_source)
        return replace(tuned, structure=model.structure, layers=tuple(layers), design=design)

    def _no_analog_layer(self) -> OptionError:
        """Return the error that says that no design passed, and how near the best one came."""
        analog, best = min(self._trials.items(), key=lambda pair: pair[1].verdict.loss)
        names = ", ".join(repr(names[0]) for names in sorted(analog))
        rounded = " raise --input-bits," * bool(best.model.design.quantised_inputs)
        return OptionError(
            f"{best.model.name}: no layer can be analog within --budget"
            f" {self._options.search.budget_or_default:g}. With only {names} analog, it"
            f" {self._check.described(best.verdict)}. Raise --budget,{rounded} give more labelled"
            " --data, or compile without --budget and then use `capminc retrain`."
        )
