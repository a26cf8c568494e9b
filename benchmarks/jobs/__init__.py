"""Whole jobs from mechanics, imaging, learning and control, each beside the method that its own field uses."""

from ..contest import HEADER, chosen, hold
from ..tables import Table
from . import contact, equations, imaging, layers, programs

WORK = equations.WORK | contact.WORK | imaging.WORK | layers.WORK


def jobs(bench):
    """13 whole jobs and 2 runs of quadratic programs, each against its field's own method."""
    bench.require_numpy()
    note = (
        "The default call, or a prepared solver where one matrix serves many loads. Images and layers are in float32. "
        "Deblurring, tomography and denoising stop at one bound on the projected gradient, which gave_xp gets as its "
        "tolerance. A layer goes forward and backward, and must have x right to 1e-3 and its gradient to 2e-2. "
        "A wrong answer, or a failure that gave_xp reports, counts as infinite time."
    )
    has_programs = chosen(bench, programs.WORK)
    if chosen(bench, WORK) or not has_programs:
        yield hold(bench, Table("Whole jobs", note, HEADER), WORK)
    if has_programs:
        note = "Each x must agree with a cold solve by DAQP, and each gradient with that of its active constraints."
        yield hold(bench, Table("Runs of quadratic programs", note, HEADER), programs.WORK)
