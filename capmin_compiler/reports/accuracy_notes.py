"""Writes the sentences that give a design's accuracy beside its costs, and what to try next."""

import shlex

from capmin_compiler.common.text import HINT, percent
from capmin_compiler.model.design import Design, Findings, MeasuredAccuracy
from capmin_compiler.simulation.attribution import Attribution

_NOT_MEASURED = f"{HINT}Its accuracy has not been measured. To measure it, add --data."


def exact_model_name(design: Design) -> str:
    """Return what a design's loss is counted from, as a noun phrase."""
    name = "the source model" if design.retraining else "the exact model"
    if design.holds_its_source:
        return name
    return f"{name} with {design.options.lowering.input_bits}-bit input"


def _accuracy(found: MeasuredAccuracy, design: Design) -> str:
    """Return a sentence with the design's accuracy and the exact model's."""
    split = {"train": "training ", "test": "test ", None: ""}[found.split]
    where = f"On {found.samples:,} {split}samples"
    if found.chips:
        chips = "one {}chip" if found.chips == 1 else f"{found.chips} {{}}chips"
        where += " and " + chips.format("calibrated " * found.calibrated)
    exact = exact_model_name(design)
    if not found.labelled:
        if found.measure == "r2":
            return f"{where}, it has an R² of {percent(found.accuracy)} against {exact}."
        return f"{where}, it agrees with {exact} on {percent(found.accuracy)}."
    what = "has an R² of" if found.measure == "r2" else "scores"
    own = percent(found.accuracy)
    return f"{where}, it {what} {own}, against {percent(found.exact_accuracy)} for {exact}."


def _next_steps(found: MeasuredAccuracy, design: Design, limiting: tuple[str, ...]) -> list[str]:
    """Return a line on where a design loses its accuracy, and a hint on how to improve it."""
    where = f", most of them in {', '.join(map(repr, limiting))}" * bool(limiting)
    steps = []
    circuit = design.circuit
    if not (design.from_mapping or circuit.times_spikes):
        steps.append("--budget 1, which keeps the most sensitive layers digital")
    elif not design.from_mapping and circuit.has_free_capacitor:
        steps.append("--budget 1, which finds the smallest capacitor that loses at most 1 point")
    if limiting:
        steps.append(" ".join(f"--exclude {shlex.quote(name)}" for name in limiting))
    if design.quantised_inputs:
        steps.append("more --input-bits")
    compile_again = f" Or compile with {', or with '.join(steps)}." * bool(steps)
    lost = f"It loses {found.loss:.1f} points{where}."
    if found.split == "train" and found.labelled:
        lost += " The loss on test samples is often smaller."
    return [
        lost,
        f"{HINT}To lose less, use `capminc retrain`.{compile_again}",
    ]


def accuracy_lines(design: Design, attribution: Attribution | None = None) -> list[str]:
    """Return the design's accuracy and, if it loses much, the next step, a line each.

    What an `attribution` has measured replaces the accuracy that the design has stored.
    """
    findings = design.findings or Findings()
    measured = attribution.measured if attribution else None
    if (found := measured or findings.accuracy) is None:
        return [] if attribution else [_NOT_MEASURED]
    lines = [_accuracy(found, design)]
    if found.split == "train" and found.labelled:
        lines[0] += " Test samples usually score lower, and `capminc run` measures those."
    if found.loses_much and not (design.search or design.retraining):
        lines += _next_steps(found, design, findings.limiting_layers)
    return lines
