"""Stretches of steps on torch's meta device, whose tensors have no values: any read back to the host raises."""

import numpy as np
import pytest

import gave_xp as gx
from gave_xp import _tuning as tuning
from gave_xp._backends import choose
from gave_xp._cli import _check
from gave_xp._kernels.cuda import model
from gave_xp._kernels.reference.anderson import Anderson
from gave_xp._kernels.reference.step import Rule, Stepper
from gave_xp._kernels.small import SmallProblems
from gave_xp._operators import Dense, Diagonal
from gave_xp._problems import EquationSystem, Gave
from gave_xp.methods import RIM, Accelerated

pytestmark = pytest.mark.torch
torch = pytest.importorskip("torch")

SIZE = 7  # divides no m here, so the last block is short
# m, n, groups of A and of B (None for a diagonal), and right-hand sides in each group
KINDS = {
    "one": (40, 12, 1, 1, 1),
    "distinct matrices": (40, 12, 3, 3, 1),
    "shared matrices": (40, 12, 1, 1, 4),
    "distinct A, shared B": (40, 12, 3, 1, 2),
    "diagonal B": (30, 30, 1, None, 1),
    "distinct A, diagonal B": (30, 30, 3, None, 1),
}
METHODS = [*RIM.presets(), *(RIM(sketch, direction="jacobian") for sketch in ("partition", "uniform", "gaussian"))]


def on_meta(m, n, A_groups, B_groups, shared, dtype="float32"):
    backend = choose({}, "torch", "meta", dtype)
    A = Dense(backend, backend.full((A_groups, m, n), 1))
    B = Dense(backend, backend.full((B_groups, m, n), 1)) if B_groups else Diagonal(backend, backend.full((1, 1, n), 1))
    b, x = backend.full((A_groups, shared, m), 1), backend.full((A_groups, shared, n), 0)
    return Gave(system=EquationSystem(A=A, B=B), b=b, unit=None, tolerance=None, reference=None), x


def sampler(method, problem):
    """The method's `advance`. Setting it up may read the block norms, once, and is told that all are 1."""
    reads = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(problem.backend, "get", lambda array: reads.append(array) or np.ones(array.shape))
        advance = method.sampler(problem, SIZE, np.random.default_rng(0))
    assert len(reads) == (method.sketch == "partition")
    return advance


class Launches(torch.utils._python_dispatch.TorchDispatchMode):
    """Lists the operations that would launch a kernel or a copy, which views do not."""

    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if not function.is_view and function is not torch.ops.aten._unsafe_view.default:
            self.names.append(function.overloadpacket.__name__)
        return function(*args, **(kwargs or {}))


def launches(work, *arguments):
    with Launches() as seen:
        work(*arguments)
    return seen.names


def per_step(advance, x):
    """Launches for each step, less those that a stretch makes once."""
    advance(x, 40)
    return (len(launches(advance, x, 40)) - len(launches(advance, x, 20))) / 20


def test_the_meta_device_refuses_reads():
    problem, x = on_meta(*KINDS["one"])
    with pytest.raises(NotImplementedError, match="meta"):
        problem.backend.read(x)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
def test_a_stretch_of_steps_reads_nothing(method, kind):
    problem, x = on_meta(*KINDS[kind])
    end, length = sampler(method, problem)(x, 3)
    assert (end.shape, end.dtype, end.device) == (x.shape, x.dtype, x.device)
    assert length.shape == (*x.shape[:2], 1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("direction", ["A", "jacobian"])
def test_accelerated_sweeps_read_nothing(direction, kind):
    problem, x = on_meta(*KINDS[kind])
    partition, _ = Accelerated(block_size=16).partition(problem, np.random.default_rng(0))
    stepper, anderson = Stepper(problem, Rule(True, 1.0, direction != "A")), Anderson(problem.backend, x, 2)
    end = x
    for _ in range(4):  # enough to wrap the history round
        end = anderson.extrapolate(end, *stepper.run(end, partition, np.arange(len(partition))[None]))
    assert (end.shape, end.dtype, end.device) == (x.shape, x.dtype, x.device)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", [RIM(), RIM(step="constant")], ids=lambda method: method.name)
def test_a_partition_step_keeps_to_its_budget(method, kind):
    # So large that gathered blocks are not kept, which is the dearer case.
    m, n, *batch = KINDS[kind]
    problem, x = on_meta(*((4200, 4200) if m == n else (70, 2**19)), *batch)
    assert per_step(sampler(method, problem), x) <= tuning.LAUNCHES_PER_STEP <= 16


def test_the_model_counts_the_launches_of_an_accelerated_sweep():
    problem, x = on_meta(*KINDS["one"])
    partition, _ = Accelerated().partition(problem, np.random.default_rng(0))
    stepper, anderson = Stepper(problem, Rule(True, 1.0)), Anderson(problem.backend, x, 6)

    def sweep():
        anderson.extrapolate(x, *stepper.run(x, partition, np.arange(len(partition))[None]))

    sweep()
    assert len(launches(sweep)) <= tuning.LAUNCHES_PER_STEP * len(partition) + tuning.LAUNCHES_PER_SWEEP


@pytest.mark.parametrize("step", ["polyak", "constant"])
def test_gaussian_sketches_are_drawn_on_the_device(step):
    problem, x = on_meta(*KINDS["one"])
    names = launches(sampler(RIM("gaussian", step), problem), x, 3)
    assert names.count("randn") == 3
    assert "_to_copy" not in names


def modelled(m, n, dtype):
    """For accelerated sweeps: the blocks in a sweep, and the shares of launches and of syncs in the time."""
    problem, _ = on_meta(m, n, 1, 1, 1, dtype)
    partition, sweeps = Accelerated().partition(problem, np.random.default_rng(0))
    memory = 3 * m * n * problem.backend.bits / 8 / tuning.DEVICE.bandwidth
    steps = len(partition) * tuning.LAUNCHES_PER_STEP * tuning.DEVICE.launch
    stretch = sweeps * (memory + steps + tuning.LAUNCHES_PER_SWEEP * tuning.DEVICE.launch)
    syncs = tuning.SYNCS_PER_CHECK * tuning.DEVICE.sync
    return len(partition), steps / (steps + memory), syncs / (syncs + stretch)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "shape", [(500, 100), (4000, 2000), (12_000, 10_000), (20_000, 10_000), (10**5, 10**4), (10**6, 1000)], ids=str
)
def test_blocks_and_checks_keep_launches_and_syncs_to_their_shares(shape, dtype):
    blocks, launch_share, sync_share = modelled(*shape, dtype)
    assert sync_share <= tuning.SYNC_SHARE
    assert launch_share <= tuning.LAUNCH_SHARE or blocks == tuning.FEWEST_BLOCKS
    # Nor are blocks much larger than that needs, since fewer of them make for more sweeps.
    assert launch_share > tuning.LAUNCH_SHARE / 2


@pytest.mark.parametrize(
    ("shape", "shared", "is_fused"),
    [((4000, 2000), 1, True), ((400, 200), 4, True), ((20_000, 10_000), 1, False), ((4000, 2000), 16, False)],
    ids=str,
)
def test_the_model_fuses_steps_only_where_launches_weigh(shape, shared, is_fused):
    problem, _ = on_meta(*shape, 1, 1, shared)
    partition, _ = Accelerated().partition(problem, np.random.default_rng(0))
    assert model.block_step(problem.A, problem.B, problem.b, partition.height).is_clearly_fused == is_fused


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("sizes", [_check._QUICK, _check._LARGE], ids=["quick", "large"])
def test_the_check_command_has_problems_that_the_model_gives_to_the_kernels(sizes, dtype):
    problem, _ = on_meta(2 * sizes.unknowns, sizes.unknowns, 1, 1, 1, dtype)
    partition, _ = Accelerated().partition(problem, np.random.default_rng(0))
    assert model.block_step(problem.A, problem.B, problem.b, partition.height).is_clearly_fused
    batch, _ = on_meta(sizes.order, sizes.order, sizes.members, sizes.members, 1, dtype)
    assert model.member_step(SmallProblems(batch.A, batch.B, batch.b)).is_clearly_fused


@pytest.mark.parametrize("method", ["newton", "pivoting"])
def test_the_model_does_not_overstate_a_batched_newton_step(method, monkeypatch):
    """On CPU tensors, which have values, with their backend saying that it is not the host."""
    kind = type(choose({}, "torch", "cpu", None))
    monkeypatch.setattr(kind, "on_host", property(lambda _: False, lambda *_: None), raising=False)
    reads = []
    get = kind.get
    monkeypatch.setattr(kind, "get", lambda backend, array: reads.append(1) or get(backend, array))
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((20, 9, 9)) + 9 * np.eye(9), rng.standard_normal((20, 9))
    marks = []
    with Launches() as seen:
        gx.solve(
            A, A / 2, b, method=method, backend="torch", callback=lambda _: marks.append((len(seen.names), len(reads)))
        )
    launched, read = np.diff(marks, axis=0).min(axis=0)
    assert launched >= tuning.LAUNCHES_PER_NEWTON_STEP
    assert read >= tuning.SYNCS_PER_NEWTON_STEP
