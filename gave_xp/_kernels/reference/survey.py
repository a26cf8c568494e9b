"""The facts about a square matrix that relaxation methods, and the choice of them, rest on."""

from typing import NamedTuple

from ..._operators import Operator
from ..._types import Vectors


class Survey(NamedTuple):
    diagonal: Vectors
    row_sums: Vectors  # of magnitudes, the diagonal's included


def survey(M: Operator) -> Survey:
    return Survey(M.diagonal(), M.row_bounds())
