"""MAT-files of version 4."""

import warnings
from functools import partial
from typing import IO

from ._contents import DAMAGED, Contents


def read_mat4(file: IO[bytes]) -> Contents:
    """Read every variable; the format is too old for large ones."""
    from scipy.io.matlab import MatReadError, loadmat

    try:
        with warnings.catch_warnings():
            # SciPy only warns when it returns garbage, as it does for VAX and Cray numbers.
            warnings.simplefilter("error", UserWarning)
            warnings.simplefilter("error", RuntimeWarning)
            variables = loadmat(file, spmatrix=False)
    except (MatReadError, MemoryError, TypeError, ValueError, Warning) as error:
        raise ValueError(f"{DAMAGED}, or is not a MAT-file") from error

    contents = Contents()
    for name, value in variables.items():
        if value.dtype.kind == "U":
            contents.others[name] = "text, not an array of numbers"
        else:
            contents.arrays[name] = partial(variables.__getitem__, name)
    return contents
