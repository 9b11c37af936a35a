"""Prints the tables of docs/paper.md."""

from collections.abc import Sequence

import numpy as np

from benchmarks.commands import Json
from benchmarks.paper.measuring import (
    PAPER_K,
    SIGMA,
    SMALL_K,
    Result,
    clip_flag,
    curve,
    pooled_histogram,
    pooled_range,
)
from benchmarks.timing import print_table
from capmin_compiler.common.text import percent, quantity

PAPER_COSTS = {"baseline": (135.2, 357.5), "CapMin": (9.575, 25.5), "CapMin-V": (12.27, 32.5)}
"""The capacitance in pF and the latency in ns of each design, from the paper's bar charts."""


def _with_loss(run: Json) -> str:
    loss = f"{run['loss']:z.1f} ± {run['loss_error']:.1f}".replace("-", "−")
    return f"{percent(run['accuracy'])} ({loss})"


def levels(results: Sequence[Result]) -> None:
    histograms = {x.model.name: x.exact.summed_histogram() for x in results}
    rows = []
    for name, shares in (histograms | {"pooled": pooled_histogram(results)}).items():
        level = np.arange(len(shares))
        mean = shares @ level
        spread = np.sqrt(shares @ (level - mean) ** 2)
        low, high = pooled_range(results[0].sweep, PAPER_K)
        clipped = 1 - shares[low : high + 1].sum()
        rarest = max(shares[0], shares[-1])
        orders = f"{np.log10(shares.max() / rarest):.1f}" if rarest else "never seen"
        rows.append([name, f"{mean:.2f}", f"{spread:.2f}", percent(clipped), orders])
    header = ["network", "mean level", "standard deviation", f"reads clipped at k = {PAPER_K}"]
    print_table([*header, "orders of magnitude from the peak to the more frequent end"], rows)


def accuracies(results: Sequence[Result]) -> None:
    rows = [[str(k), f"`{clip_flag(results[0].sweep, k)}`"] for k in (PAPER_K, SMALL_K)]
    print_table(["k", "the pooled histogram's levels"], rows)
    rows = []
    for result in results:
        runs = list(result.pooled.values())
        row = [result.model.name, f"{runs[0]['samples']:,}", percent(runs[0]["exact_accuracy"])]
        rows.append([*row, *map(_with_loss, runs)])
    print_table(["network", "test images", "exact", *results[0].pooled], rows)
    rows = [[x.model.name, *map(_with_loss, x.other_levels.values())] for x in results]
    print_table(["network", *results[0].other_levels], rows)


def variation(results: Sequence[Result]) -> None:
    rows = []
    for result in results:
        plain, merged = (
            {k: point["accuracy"] for k, point in curve(result.sweep, method, SIGMA).items()}
            for method in ("capmin", "capmin-v")
        )
        best = max(plain, key=plain.__getitem__)
        ahead = sum(merged[k] > plain[k] for k in merged)
        row = [result.model.name, percent(result.sweep["points"][0]["accuracy"])]
        row += [percent(plain[max(plain)]), f"{percent(plain[best])} at k = {best}"]
        rows.append([*row, f"{ahead} of {len(merged)}"])
    header = [
        "network",
        "exact",
        "CapMin at k = 32",
        "CapMin's best",
        "how often CapMin-V is ahead",
    ]
    print_table(header, rows)


def compared_costs(sweep: Json) -> dict[str, Json]:
    """The points of the paper's bar charts. On pooled levels they are the same for any network."""
    plain = curve(sweep, "capmin", 0)
    merged = curve(sweep, "capmin-v", SIGMA)
    return {"baseline": plain[32], "CapMin": plain[PAPER_K], "CapMin-V": merged[PAPER_K]}


def costs(result: Result) -> None:
    designs = compared_costs(result.sweep)
    direct = f"{clip_flag(result.sweep, PAPER_K)} --drive direct"
    designs["CapMin, direct drive"] = result.model.compiled(direct, data=False).hardware()
    rows = []
    for name, own in designs.items():
        gain = designs["baseline"]["capacitance_pf"] / own["capacitance_pf"]
        row = [name, quantity(own["capacitance_pf"], "pF"), f"{gain:.1f}×"]
        row += [quantity(own["energy_pj"], "pJ"), quantity(own["latency_ns"], "ns")]
        if name in PAPER_COSTS:
            pf, ns = PAPER_COSTS[name]
            row += [f"{pf:g} pF", f"{PAPER_COSTS['baseline'][0] / pf:.1f}×", f"{ns:g} ns"]
        rows.append(row + [""] * (8 - len(row)))
    header = ["design", "capacitance", "smaller by", "energy", "latency"]
    print_table([*header, "paper's capacitance", "paper's factor", "paper's latency"], rows)
