"""The problem that the command line names, and an account of how each part was read."""

from argparse import Namespace
from typing import Any

import numpy as np

from ..io._contents import TextOptions
from ..io._parts import Part, split_source
from ..io._problem import ROLES, read_parts
from ._console import remark


def input_paths(args: Namespace) -> list[str]:
    """Return the files that will be read."""
    sources = [args.file, *(getattr(args, role) for role in ROLES)]
    return [str(split_source(source)[0]) for source in sources if isinstance(source, str)]


def read_inputs(args: Namespace) -> dict[str, Part]:
    """Read the parts, and describe them on standard error, so that a misreading can be seen."""
    sources = {role: getattr(args, role) for role in ROLES}
    if args.file is None and all(source is None for source in sources.values()):
        raise ValueError(
            "give a .mat or .npz file, or --A, --B and --b, or --M and --q, or --L and --c, or --P and --q"
        )
    options = TextOptions(args.decimal, args.header, args.row_labels, allows_nan=args.nan_policy == "omit")
    parts = read_parts(args.file, sources, options)
    for role, part in parts.items():
        remark(f"{role}: {_sentence(part)}")
        for warning in _warnings(part):
            remark(f"gave-xp: warning: {warning}")
    return parts


def describe(part: Part) -> dict[str, Any]:
    """Say how a part was read, in JSON's types."""
    return {
        "shape": list(np.shape(part.value)),
        "sparse": _is_sparse(part),
        "file": part.path,
        "variable": part.variable or None,
        "skipped": part.contents.notes.skipped,
        "warnings": _warnings(part),
    }


def _sentence(part: Part) -> str:
    if isinstance(part.value, float):
        sentence = f"the number {part.value:g}"
    elif part.value.ndim == 1:
        sentence = f"vector of length {len(part.value)}"
    else:
        sentence = " x ".join(map(str, part.value.shape))
    if _is_sparse(part):
        sentence += ", sparse"
    if part.path is not None:
        sentence += f", from {part.path}"
    if part.variable:
        sentence += f":{part.variable}"
    if part.reading:
        sentence += f"; {part.reading}"
    if skipped := part.contents.notes.skipped:
        sentence += f"; skipped {', '.join(skipped)}"
    return sentence


def _is_sparse(part: Part) -> bool:
    return not isinstance(part.value, float | np.ndarray)


def _warnings(part: Part) -> list[str]:
    return [] if part.path is None else part.contents.notes.warnings(part.path)
