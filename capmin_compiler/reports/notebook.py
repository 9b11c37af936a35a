"""Renders a lowered model or an evaluation as HTML for a Jupyter notebook."""

from capmin_compiler.common.text import TITLES, percent
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.reports.columns import Table
from capmin_compiler.reports.notes import conclusions, notes
from capmin_compiler.reports.pages import render
from capmin_compiler.reports.tables import condition_table, summary_tables
from capmin_compiler.simulation.evaluation import Evaluation


def _model_html(model: LoweredModel) -> str:
    found = model.description()
    return render(
        "notebook.html", answer=conclusions(found), tables=summary_tables(found), notes=notes(found)
    )


def _evaluation_html(result: Evaluation) -> str:
    row = [
        str(len(result.accuracies)),
        *map(percent, (result.accuracy, result.spread, result.worst)),
    ]
    title = f"{TITLES[result.measure]} on {result.samples:,} samples"
    tables = [Table(title, ["repeats", "mean", "deviation", "worst"], [row], 0)]
    tables += filter(None, [condition_table(result)])
    return render("notebook.html", answer=[], tables=tables, notes=[])


def to_html(shown: LoweredModel | Evaluation) -> str:
    """Return the tables of a lowered model or of an evaluation."""
    return _model_html(shown) if isinstance(shown, LoweredModel) else _evaluation_html(shown)
