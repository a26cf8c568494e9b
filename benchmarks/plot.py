"""The speed-ups of a run in one picture."""

import math

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from .tables import factor


def draw(tables):
    """A bar from 1× for each comparison, grouped by table, on a logarithmic axis."""
    rows = []
    for table in tables:
        if speedups := [speedup for speedup in table.speedups if not math.isnan(speedup.ratio)]:
            rows += [table.title, *speedups]
    figure = Figure(figsize=(11, 1.3 + 0.22 * len(rows)), layout="constrained")
    axes = figure.subplots()
    labels, legend, values = [], {}, [1]
    for y, row in enumerate(rows):
        if isinstance(row, str):
            labels.append(row)
            axes.axhline(y, color="0.85", linewidth=0.8, zorder=0)
            continue
        labels.append(" / ".join(filter(None, (row.case, row.peer))).replace("`", ""))
        name, color = ("gave_xp is faster", "C0") if row.ratio >= 1 else ("the peer is faster", "C1")
        legend[name] = axes.barh(y, row.ratio - 1, left=1, height=0.7, color=color)
        axes.text(1.01, y, factor(row.ratio), va="center", size=8, transform=axes.get_yaxis_transform())
        values.append(row.ratio)
    axes.axvline(1, color="k", linewidth=1)
    axes.set(xscale="log", xlim=(min(values) / 1.5, max(values) * 1.5), ylim=(len(rows), -1))
    axes.set_xlabel("speed-up: the peer's time over gave_xp's")
    axes.set_yticks(range(len(rows)), labels, size=8)
    for text, row in zip(axes.get_yticklabels(), rows, strict=True):
        if isinstance(row, str):
            text.set(weight="bold", size=9)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}×"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.tick_params(axis="y", length=0)
    axes.tick_params(axis="x", labeltop=True, labelsize=8)
    axes.grid(axis="x", color="0.92")
    axes.set_axisbelow(True)
    figure.legend(legend.values(), legend, loc="outside upper right", ncols=2, frameon=False)
    return figure
