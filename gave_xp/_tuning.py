"""The numbers that choose a route: crossovers, budgets and the model of time. None of them can change a verdict.

Crossovers were set on two cores, by the benchmark that is named beside them: see `python -m benchmarks --help`.
"""

import math
from typing import NamedTuple

# Which method (_policy/). Sizes are entries of one matrix.

# Up to here Newton's few steps cost less than any other method's set-up (speed).
TINY_ENTRIES = 128**2
# Up to here a matrix may go to the host, and restarts take a fraction of a second (robustness).
SMALL_ENTRIES = 320**2
# Lemke's method keeps a dense tableau, which takes 128 MB at this order. A whole path then takes about a minute.
LEMKE_ORDER = 4000
# Up to this order a path in NumPy, or a restart, takes about a second (robustness).
RESTARTED_ORDER = 640
# Lawson–Hanson makes L dense on the host: 256 MB.
LAWSON_HANSON_ENTRIES = 2**25
# From so many right-hand sides on, one shared factorisation beats one for each (specialists, relu-layer).
MANY_RIGHT_HAND_SIDES = 8
# Sweeps seldom finish in fewer, so they are not begun if a factorisation costs less (speed).
LEAST_SWEEPS = 15
# It takes about fifteen sweeps' time to learn that a matrix is ill-conditioned. Where a factorisation costs at most so
# many, that is not risked on one that looks so (specialists, ill-conditioned).
FEW_SWEEPS = 125
# It looks so if A's rows are so many times as long as B's, and its squared singular values have this relative variance.
# Evenly spaced ones have that from κ = 10, and never over 0.8.
DWARFING = 20
WIDE_SPECTRUM = 0.6
# Under this order a sparse factorisation takes a few milliseconds, and nothing is worth trying before it.
LARGE_SPARSE_ORDER = 1000
# Up to this order a sparse matrix is pivoted on as if it were dense, which beats any sweeps.
RELAXED_ORDER = 150
# Condensation is for an LCP in which at most this share of the unknowns have bounds, as on the surface of a body.
CONDENSED_SHARE = 0.15
# Its dense problem may have this order, or one whose cube is so many times the flops of the sparse factorisation.
# A larger one costs more than the interior-point method.
CONDENSED_ORDER = 400
CONDENSED_FLOPS = 20
# A step of conjugate gradients within bounds, with its share of the finishing, takes as long as so many flops of that
# factorisation for each entry. A solid seldom needs fewer steps than this.
DESCENT_FLOPS_PER_ENTRY = 40
LEAST_DESCENT_STEPS = 300
# Beyond this condition number of LᵀL, a small gradient says too little about the residual of a regression.
ILL_CONDITIONED_GRAM = 1e9
# Up to this one, a solve with LᵀL leaves x about nine digits without being refined on L.
UNREFINED_GRAM = 1e7
# Rows whose other entries add up to at most this many diagonals count as dominant. It is over 1 so that rounding and
# mild convection do not hide a mesh; sweeps that diverge are left at once.
DOMINANCE = 1.5


class Budget(NamedTuple):
    """When a stage is given up, in its method's unit of effort. None stands for the method's own figure."""

    limit: float | None = None
    patience: float | None = None  # effort without progress
    forecast: bool = False  # leave as soon as the rate shows that `limit` will not be enough
    first_forecast: float = 4  # effort before which a rate says too little


# Newton's method finds the signs in a handful of steps or wanders. The rest was set by the benchmark robustness.
FIRST_NEWTON = Budget(limit=20, patience=4)
LONG_NEWTON = Budget(limit=50, patience=8)
TALL_NEWTON = Budget(limit=50, patience=4)  # noisy data stall it at once, and belong to the descent that follows
# Without dominance, as on a plate, it may creep for hundreds of sparse factorisations where an interior point needs 25.
BRIEF_NEWTON = Budget(limit=12, patience=4)
RESTARTED_NEWTON = Budget(limit=25, patience=6)
# About what the interior-point method takes (programs). A method that might spare it gets no more time than that.
INTERIOR_POINT_FACTORISATIONS = 25
# Block pivoting needs a handful of steps on a P-matrix. One that needs more is better served by damping.
PIVOTING = Budget(limit=15, patience=4)
# A step is one product for all members, and so many cost as much as the factorisations of each (relu-layer).
PEACEMAN_RACHFORD = Budget(limit=1500, patience=200, forecast=True)
# Multigrid, set-up included, costs as much as so many sweeps (specialists, obstacle-2d and obstacle-3d).
SWEEPS_BEFORE_MULTIGRID = Budget(limit=300, patience=300, forecast=True)
GRADIENTS_BEFORE_MULTIGRID = Budget(limit=600, patience=100, forecast=True, first_forecast=60)
LEAST_GRADIENT_CURVATURE = 1e-3  # with less than this, eight digits take more steps than that
# Where multigrid is not to be had, Newton's method on Krylov solves costs as much as so many.
SWEEPS_BEFORE_NEWTON = Budget(limit=2000, patience=300, forecast=True)
# So it does in Jacobi's sweeps, which a device takes in under a tenth of the launches of a coloured one.
SWEEPS_WITHOUT_COLOURS = Budget(limit=20_000, patience=1000, forecast=True)
# Newton's method on a band costs as much as so many.
SWEEPS_BEFORE_BAND = Budget(limit=100, patience=30, forecast=True)
# On a device its set-up, which is the host's work, costs as much as so many steps of conjugate gradients.
STEPS_BEFORE_MULTIGRID = Budget(limit=400, patience=150, forecast=True, first_forecast=72)
# A round is four cycles. The error may rest for several while the active set is found, and only then falls fast.
MULTIGRID = Budget(limit=40, patience=10, forecast=True, first_forecast=20)
# Forming LᵀL and factorising it some times costs as much as so many steps.
# The first hundred are spent on finding the face, and say little of the rate.
PRODUCTS_BEFORE_FACTORS = Budget(limit=3000, patience=150, forecast=True, first_forecast=120)
# On a degenerate problem the error falls as a power of the steps, by fits and starts. That reaches a loose tolerance.
LOOSE_TOLERANCE = 1e-6
LOOSE_GRADIENTS = Budget(limit=3000, patience=500)
# With rows no longer than this, factorising the band of LᵀL costs about ten products.
BANDED_GRAM_SPAN = 64
# So many for each node across a mesh bring the free boundary near its place.
GRADIENT_STEPS_PER_NODE = 25
# Descent finds the face of a local minimum in a few hundred products, and its digits in as many again.
DESCENT = Budget(limit=5000, patience=500)
# From a point within tolerance, the active set is right or nearly so.
FINISHING = Budget(limit=8, patience=3)
# Without a factorisation to fall back on, sweeps get long budgets.
SWEEPS_BEFORE_KRYLOV = 300
BALANCED_SWEEPS = Budget(limit=2000, patience=30, forecast=True)
JACOBIAN_SWEEPS = Budget(limit=100, patience=10, forecast=True)
LONG_JACOBIAN_SWEEPS = Budget(limit=500, patience=10, forecast=True)
SWEEP_PATIENCE = 20
WHILE_PROGRESSING = Budget(limit=math.inf, patience=300)
# A Picard step costs about a twenty-fifth of the Newton steps that would replace it, for each right-hand side.
PICARD_STEPS = 25
# At a contraction's worst rate worth waiting for, 0.99, eight digits take about 1,800 steps.
CONTRACTION = Budget(limit=2500, patience=20, forecast=True, first_forecast=20)
SMOOTHING = Budget(limit=40, patience=25)
LONG_SMOOTHING = Budget(limit=100, patience=25)
# With m ≥ 2n, x and |x| are determined together, so the first projections give the answer if there is one.
ONE_PROJECTION = Budget(limit=3, patience=100)
PROJECTIONS = Budget(limit=200, patience=100)
LONG_PROJECTIONS = Budget(limit=1000, patience=100)
LINEAR_PROGRAMS = Budget(limit=15)
EQUATION_RESTARTS = 10
# An LCP's restarts and Lemke paths: many while each takes milliseconds, and else a few.
MANY_RESTARTS = 30
FEW_RESTARTS = 3
MANY_RESTARTS_ORDER = 100
MANY_PATHS_ORDER = 250
# The exact search, in its counted work, of which a unit is about a second. The last resort covers 20 dense unknowns.
LAST_SEARCH = 2.5
# Where it is not sure to end, it gets about as long as the restarts take.
SHORT_SEARCH = 0.25
# A search that is forecast to take longer, which is from 28 dense unknowns on, is a worse hope than new starts.
OVERTIME_SEARCH = 600


# Which linear solver (_linear/choose.py)

# Up to these entries, a dense factorisation beats SuperLU's set-up, and conjugate gradients on a device.
DENSIFIED_SPARSE_ENTRIES = 150**2
DENSIFIED_ENTRIES = 2**22
# So it does at any size with this share of non-zeros, since the factors would be full.
DENSIFIED_SHARE = 0.25
# An operator is made dense by one product for each column, which only a small one can afford.
DENSIFIED_OPERATOR_ENTRIES = 400**2
# Or, where no iterative solve converges, one that takes 32 MB.
LAST_DENSIFIED_OPERATOR_ENTRIES = 2**22
# A ridge with so many times as many columns as rows is solved through its rows, once there are enough to matter.
WOODBURY_ASPECT = 2
WOODBURY_ORDER = 100
# LAPACK's band solver beats SuperLU by a wide margin while the band has at most so many diagonals.
MOST_DIAGONALS = 33
# About half a minute of SuperLU.
MOST_SPARSE_FLOPS = 1e11
# The share of the free memory that one factorisation may take.
MEMORY_SHARE = 0.8
# Bytes that are surely free, for which the system is not asked.
SURELY_FREE_BYTES = 2**25
# A Krylov step on the host takes as long as so many flops of a sparse factorisation: for each entry, and for its calls.
KRYLOV_FLOPS_PER_ENTRY = 4
KRYLOV_FLOPS_PER_STEP = 60_000
# An ill-conditioned system seldom needs fewer steps, so they are not begun if a factorisation costs less.
LEAST_KRYLOV_STEPS = 1000
# Where there is no factorisation to fall back on, a solve that needs more is not going to converge.
MOST_KRYLOV_STEPS = 4000


def slight_flops(entries: int) -> float:
    """The cost of a factorisation that no iterative solve with a matrix of so many entries is likely to beat."""
    return LEAST_KRYLOV_STEPS * (KRYLOV_FLOPS_PER_ENTRY * entries + KRYLOV_FLOPS_PER_STEP)


def krylov_steps(flops: float, entries: int, can_factor: bool) -> int:
    """The products that an iterative solve may take: as many as cost no more than a factorisation, or none."""
    if not can_factor:
        return MOST_KRYLOV_STEPS
    steps = int(LEAST_KRYLOV_STEPS * flops / slight_flops(entries))
    return min(steps, MOST_KRYLOV_STEPS) if steps > LEAST_KRYLOV_STEPS else 0


# After the interior-point method the active set is right, and one more solve gives whatever digits are left.
LAST_ACTIVE_SET = Budget(limit=1)
# A dense program that eliminating its multipliers suits takes 10 to 25 steps, and a few more that polish.
HURRIED_PATH = Budget(limit=25, patience=30)
ELIMINATING_PATH = Budget(limit=50)
# Up to this order a linear program is quicker by Lemke's path, which ends on a vertex, than by an interior point.
VERTEX_ORDER = 40
# Up to this order of P, pivoting on a program's multipliers works in the cache.
DUAL_PIVOTING_ORDER = 450
# Beyond this order of P, a dense program whose rows are less full than this share is quicker as a sparse one (control).
SPARSE_PROGRAM_ORDER = 100
SPARSE_PROGRAM_SHARE = 0.1


# Which kernel (_kernels/choose.py)

# Newton's method in one compiled call beats sweeps up to this order, or to this m n² of a tall problem (speed).
NEWTON_ORDER = 420
NEWTON_GRAM_FLOPS = 2**22
# Picard's method on a kept inverse beats both, while the copies fit in the last-level cache. Under the least order a
# new factorisation costs no more than its steps. It costs about two of Newton's solves (specialists, sequence).
KEPT_INVERSE_ENTRIES = 1100**2
INVERSE_ORDER = 24
SOLVES_BEFORE_INVERSE = 2
MANY_SOLVES = 32
# Up to this order the factors of a dense pivoting step take under a gigabyte, and Ctrl-C is seen within seconds.
PIVOTING_ORDER = 8000
# The twins for a fit with weights, penalties or a total reserve a Gram matrix of this order, 200 MB, for each thread.
# Only the rows that they use are ever touched.
GENERAL_FIT_COLUMNS = 5000
# Beyond this order, one such fit is quicker by a few plain solves, whose Gram matrix BLAS forms.
GENERAL_FIT_ORDER = 300
# Up to this order compiled pivoting on a dense copy beats the set-up of any sparse method (contact).
DENSIFIED_LCP_ORDER = 450
# Cholesky's method most often fails because M is singular, and then so does LU. Up to this order Lemke's path costs no
# more than finding that out (contact).
PATH_BEFORE_LU_ORDER = 100
# Beyond this order a whole path costs more than the interior-point method (degenerate).
WHOLE_PATH_ORDER = 500
# The compiled elimination works in the first-level cache, and so many entries in all repay compiling it.
SMALL_SYSTEM_ORDER = 64
SMALL_SYSTEMS_ENTRIES = 2**19
# About a last-level cache. Beyond it, memory delivers its full rate only to a few long runs of reads.
CACHED_BYTES = 2**25
MEMORY_STREAMS = 4
# Smaller problems are swept sooner than the compiled loops are even loaded.
COMPILED_DENSE_ENTRIES = 2**16
COMPILED_SPARSE_ENTRIES = 2**13
# Matrices in another memory order are copied into rows only while they are this small.
COPIED_BYTES = 2**25
# More right-hand sides than this are swept quicker by matrix products.
MOST_SWEPT_TOGETHER = 3


# The model of time (methods/_costs.py). Only its ratios matter.


class Machine(NamedTuple):
    bandwidth: float  # bytes a second
    flops: float  # a second, in a float32 factorisation
    double: float  # the share of `flops` that float64 reaches
    launch: float  # seconds
    sync: float
    all_reduce: float


# The host's figures are a desktop core pair's. The device's are assumed, for a workstation GPU.
HOST = Machine(bandwidth=40e9, flops=100e9, double=1 / 2, launch=1e-6, sync=0, all_reduce=1e-3)
DEVICE = Machine(bandwidth=1e12, flops=10e12, double=1 / 16, launch=5e-6, sync=50e-6, all_reduce=50e-6)

# What the array-API code launches and waits for. Tests count them.
LAUNCHES_PER_STEP = 16
LAUNCHES_PER_SWEEP = 30  # Anderson's update
SYNCS_PER_CHECK = 3
LAUNCHES_PER_NEWTON_STEP = 20  # at least, for a batch; a pivoting step has more
SYNCS_PER_NEWTON_STEP = 2
PASSES_PER_NEWTON_STEP = 12  # over each member's matrix: to gather, form, measure and factorise it, and for r
# The most that launches may take of a step's time, and waits of a stretch's.
LAUNCH_SHARE = 0.2
SYNC_SHARE = 0.05
# The driver's bookkeeping for one more stage, and for one more check.
STAGE_SECONDS = 1.5e-3
CHECK_SECONDS = 3e-4
# On a CPU, a block of this size gives long streams of reads and few waits between threads.
HOST_BLOCK_ENTRIES = 2**21
# With fewer blocks, the sweeps needed grow faster than their cost falls.
FEWEST_BLOCKS = 4
# What Picard's steps cost after the factorisation: in sweeps, and in passes over the matrices.
PICARD_SWEEPS = 10
PICARD_READS = 15
# A sweep on the 16-bit copy takes half such a pass. Its rate tends to fall, so a forecast is a share of the truth.
COMPRESSED_SWEEP_READS = 0.5
FORECAST_SHARE = 0.6

# The CUDA kernels (_kernels/cuda/model.py). None has been timed, so one is used only where the model has it so many
# times as quick, after granting it only a share of the rates that NVIDIA's libraries reach.
CLEAR_GAIN = 1.5
FUSED_BANDWIDTH_SHARE = 0.8  # its reads are merged across a warp, but not vectorised
FUSED_FLOPS_SHARE = 0.5  # about half of an elimination's threads are idle
LAUNCHES_PER_FUSED_STEP = 3
# Assumed, for the same workstation GPU: its multiprocessors, and the shared memory and thread blocks that each holds.
MULTIPROCESSORS = 100
MULTIPROCESSOR_SHARED_BYTES = 100 * 2**10
MULTIPROCESSOR_BLOCKS = 16
# A row of a block step waits about 2 µs for memory, with all the device's thread blocks waiting side by side.
FUSED_ROW_SECONDS = 2e-6 / (MULTIPROCESSORS * MULTIPROCESSOR_BLOCKS)
# A column of an elimination in shared memory: the search for its pivot, and four barriers.
FUSED_COLUMN_SECONDS = 5e-7
# A kernel takes a second or two to build, which is not spent on fewer entries in all, or on fewer members.
FUSED_STEP_ENTRIES = 2**16
FUSED_MEMBERS = 16
# A member that needs more steps is wandering, and would keep the whole launch waiting.
FUSED_MEMBER_STEPS = 20

SUPERLU_FLOPS = 3e9  # a second
# For each entry of the matrices: equilibration, the search for blocks, and the full test.
STUDY_SECONDS_PER_ENTRY = 4e-8
# For each row and each column of every member: posing, steering and the full test, with so many products.
STUDY_SECONDS_PER_ROW = 1e-6
STUDY_PRODUCTS = 12
# A compiled solve on the host, with its transfers, for each entry of each member's matrix (specialists); and the least
# that the launches and waits of a solve in array-API code take on a device, by its model.
HOST_SECONDS_PER_ENTRY = 4e-9
LEAST_DEVICE_SECONDS = 2e-3
# An iteration with fewer entries than this takes the host less time than a device takes to launch it.
DEVICE_SPARSE_ENTRIES = 2**15
# The same for a program that is stored as a dense matrix, with fewer than so many in a row on average.
HOSTED_PROGRAM_ROW_ENTRIES = 20
# The same for sweeps by blocks of rows, which take thousands of launches for a solve.
DEVICE_BLOCK_SWEEP_ENTRIES = 2**19
# Sweeps that shrink the error by this factor give eight digits in under a thousand launches.
QUICK_JACOBI_RATE = 0.9
ROW_SUM_ROUNDINGS = 100  # in ε, by which the assembly of a mesh may miss dominance


def host_seconds(flops: float) -> float:
    """For a factorisation or a product of matrices in float64, at a cautious rate: a time limit rests on it."""
    return 2 * flops / (HOST.flops * HOST.double)
