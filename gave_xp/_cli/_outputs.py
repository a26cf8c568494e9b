"""The files that a solve leaves behind: the solution and the plot."""

import os
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from .._backends import to_numpy
from .._result import LCPResult, Result
from ..io._write import check_writable, format_of, replacing, write_array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg")
_PLOT_DPI = 150  # sharp on a screen, and a small file


def check_outputs(args: Namespace, inputs: Sequence[str]) -> None:
    """Find out before the solve what would stop its results from being saved."""
    arrays = [path for path in (args.output, args.w_output) if path is not None]
    for path in arrays:
        format_of(path)
        _check_target(path, inputs)
    if len(arrays) == 2 and _is_same_file(*arrays):
        raise ValueError(f"x and w would both be written to {args.output}; choose two names")

    if args.multipliers is not None:
        if Path(args.multipliers).suffix.lower() not in (".npz", ".mat"):
            raise ValueError(f"{args.multipliers}: the name of a file of multipliers must end in .npz or .mat")
        _check_target(args.multipliers, inputs)
        if args.output is not None and _is_same_file(args.output, args.multipliers):
            raise ValueError(f"x and the multipliers would both be written to {args.output}; choose two names")

    if args.plot is not None:
        if Path(args.plot).suffix.lower() not in _PLOT_SUFFIXES:
            raise ValueError(f"{args.plot}: the name of a plot must end in one of {', '.join(_PLOT_SUFFIXES)}")
        _new_figure()  # fails if matplotlib is missing
        _check_target(args.plot, inputs)


def write_outputs(result: Result, args: Namespace) -> None:
    """Write the files. Call it before printing: they must not depend on whether anyone still reads the summary."""
    if args.output:
        write_array(args.output, result.x)
    if args.w_output:
        write_array(args.w_output, cast(LCPResult, result).w, name="w")
    if args.multipliers:
        _write_multipliers(args.multipliers, result)
    if args.plot:
        _write_plot(args.plot, result)


def _check_target(path: str, inputs: Sequence[str]) -> None:
    if os.path.exists(path) and any(_is_same_file(path, other) for other in inputs):
        raise ValueError(f"{path} is one of the inputs, and would be overwritten; choose another name")
    check_writable(path)


def _is_same_file(path: str, other: str) -> bool:
    if os.path.exists(path) and os.path.exists(other):
        return os.path.samefile(path, other)
    return os.path.realpath(path) == os.path.realpath(other)


def _write_multipliers(path: str, result: Result) -> None:
    from scipy.io import savemat

    arrays: dict[str, Any] = {name: to_numpy(getattr(result, name)) for name in ("z", "y", "z_box")}
    with replacing(path) as file:
        if Path(path).suffix.lower() == ".mat":
            savemat(file, arrays, oned_as="column")
        else:
            np.savez(file, **arrays)


def _write_plot(path: str, result: Result) -> None:
    figure = _new_figure()
    result.plot(ax=figure.add_subplot())
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=_PLOT_DPI)


def _new_figure() -> "Figure":
    try:
        from matplotlib.figure import Figure  # unlike pyplot, this needs no display
    except ImportError as error:
        raise ImportError("--plot needs matplotlib: pip install 'gave-xp[plot]'") from error
    return Figure(layout="constrained")
