"""The default call on many kinds of real work, each beside what a practitioner would pick or write for it."""

from ..contest import HEADER, hold
from ..tables import Table
from . import complementarity, equations, least_squares

WORK = equations.WORK | complementarity.WORK | least_squares.WORK


def specialists(bench):
    """25 kinds of problem, each against the best of its own peers."""
    note = (
        "The default call, or a prepared solver where one matrix serves many time steps. The peer is the quickest of "
        "those that suit the work, and may be told what gave_xp must find out, such as symmetry or a relaxation "
        "factor. A wrong answer, or a failure that gave_xp reports, counts as infinite time."
    )
    yield hold(bench, Table("Against the specialists", note, HEADER), WORK)
