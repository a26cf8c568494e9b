"""The files that a solve leaves behind: the solution and the plot."""

import os
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..io._write import check_writable, format_of, replacing

_PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg")


def check_outputs(args: Namespace, inputs: Sequence[str]) -> None:
    """Find out before the solve what would stop its results from being saved."""
    if args.output is not None:
        format_of(args.output)
    if args.plot is not None:
        if Path(args.plot).suffix.lower() not in _PLOT_SUFFIXES:
            raise ValueError(f"{args.plot}: the name of a plot must end in one of {', '.join(_PLOT_SUFFIXES)}")
        _new_figure()
    for path in filter(None, (args.output, args.plot)):
        if os.path.exists(path) and any(os.path.exists(other) and os.path.samefile(path, other) for other in inputs):
            raise ValueError(f"{path} is one of the inputs, and would be overwritten; choose another name")
        check_writable(path)


def write_plot(path: str, result: Any) -> None:
    """Draw the convergence history."""
    figure = _new_figure()
    result.plot(ax=figure.add_subplot())
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=150)


def _new_figure() -> Any:
    try:
        from matplotlib.figure import Figure  # unlike pyplot, this needs no display
    except ImportError as error:
        raise ImportError("--plot needs matplotlib: pip install 'gave-xp[plot]'") from error
    return Figure(layout="constrained")
