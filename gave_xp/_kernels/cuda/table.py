"""The CUDA rows of the kernel table. A kernel must fit, be clearly favoured by the model, and pass its trial."""

import functools

import numpy as np

from ..._backends.gpu import Gpu
from ..._operators import Operator, Storage
from ..._types import Counts, Numbers, Vectors
from ..reference.step import Equation, Rule
from ..small import Definition, Iteration, SmallProblems, Twin
from . import driver, first_use, members, model, trials
from .arguments import stored
from .driver import MOST_SHARED_BYTES, Module
from .nvrtc import CudaError
from .stepper import SOURCE as STEP_SOURCE
from .stepper import CudaStepper


def has_contiguous_rows(gpu: Gpu, *matrices: Operator) -> bool:
    """The block step is right for any strides, but a warp's reads are merged only along such rows."""
    return all(gpu.locate(stored(M)).strides[2] == 1 for M in matrices if M.storage is Storage.DENSE)


def step_seconds(problem: Equation, height: int) -> float | None:
    """The kernel's modelled time for a step, if it is clearly favoured."""
    forecast = model.block_step(problem.A, problem.B, problem.b, height)
    return forecast.fused if forecast.is_clearly_fused else None


def stepper(gpu: Gpu, problem: Equation, rule: Rule) -> CudaStepper:
    def module_for(height: int) -> Module | None:
        if step_seconds(problem, height) is None:
            return None
        return first_use.checked(STEP_SOURCE, gpu, problem.backend, trials.try_steps)

    return CudaStepper(problem, rule, module_for)


def whole_iteration(gpu: Gpu, iteration: Iteration, problems: SmallProblems, definition: Definition) -> Twin | None:
    if members.shared_bytes(problems) > MOST_SHARED_BYTES or not model.member_step(problems).is_clearly_fused:
        return None
    trial = functools.partial(trials.try_members, iteration, definition)
    module = first_use.checked(members.SOURCES[iteration], gpu, problems.A.backend, trial)
    if module is None or members.shared_bytes(problems) > module.most_shared_bytes:
        return None

    def twin(start: Vectors, goal: Numbers, most_steps: int) -> tuple[Vectors, Counts]:
        try:
            return members.launch(module, iteration, problems, start, goal, most_steps)
        except CudaError:  # the module has recorded it
            return start, np.zeros(goal.size, np.int64)

    return twin


def describe(gpu: Gpu) -> dict[str, str]:
    return {
        "name": gpu.name(),
        "architecture": f"sm_{driver.architecture(gpu)}",
        "toolkit": gpu.cuda_version(),
        "driver": driver.version(),
    }


def records(gpu: Gpu, bits: int) -> dict[str, first_use.Record]:
    """What has become of each kernel in this process."""
    sources = {"block step": STEP_SOURCE} | {iteration.value: members.SOURCES[iteration] for iteration in Iteration}
    return {name: first_use.record(source, gpu, bits) for name, source in sources.items()}
