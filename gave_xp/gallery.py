"""Test problems with known solutions.

Every generator returns float64 NumPy or SciPy arrays in a named tuple, and the same problem for the same seed.
"""

import math
import numbers
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ._types import ArrayLike, HostArray

__all__ = ["badly_scaled", "gaussian", "mangasarian", "obstacle", "paper", "sparse"]

_SparseArray: TypeAlias = Any  # SciPy's, which has no type stubs

# Where the membrane leaves the hemisphere: the root of r² (1 − ln(r/2)) = 1, at which their slopes agree.
_CONTACT_RADIUS = 0.6979651482233735
# Where the obstacle leaves the hemisphere: beyond the contact, and short of the rim, at which the slope is infinite.
_CONE_RADIUS = 0.9


class PlantedProblem(NamedTuple):
    """The equation ``A x − B |x| = b`` and the solution `x` that `b` was computed from."""

    A: ArrayLike  # dense or sparse, as each generator says
    B: ArrayLike
    b: HostArray
    x: HostArray


class ObstacleProblem(NamedTuple):
    """The complementarity problem ``x ≥ lower``, ``w = M x + q ≥ 0``, ``wᵀ(x − lower) = 0``."""

    M: _SparseArray
    q: HostArray
    lower: HostArray


def paper(m: int, n: int, kappa_a: float = 2.0, kappa_b: float = 1.0, *, rng: Any = None) -> PlantedProblem:
    """Build a problem with prescribed singular values.

    This is the generator of Chen, Zhang, Han and Xie, "Randomized iterative methods with Polyak step-size for solving
    generalized absolute value equations". The singular values are evenly spaced, those of A from 2 up and those of B
    from 1 down, so the solution is unique when m ≥ n. It is standard normal.

    Parameters
    ----------
    m, n : int
        Numbers of equations and unknowns.
    kappa_a, kappa_b : float
        Condition numbers of A and B, at least 1.
    rng : int or numpy.random.Generator, optional
        Passed to `numpy.random.default_rng`.

    Returns
    -------
    A, B, b, x : numpy.ndarray
        A named tuple of the problem and its planted solution.
    """
    _check_sizes(m=m, n=n)
    _check_at_least(1, kappa_a=kappa_a, kappa_b=kappa_b)
    rng = np.random.default_rng(rng)
    A = _with_singular_values(m, n, np.linspace(2, 2 * kappa_a, min(m, n)), rng)
    B = _with_singular_values(m, n, np.linspace(1 / kappa_b, 1, min(m, n)), rng)
    return _plant(A, B, rng.standard_normal(n))


def mangasarian(n: int, *, rng: Any = None) -> PlantedProblem:
    """Build Mangasarian's ``A x − |x| = b``, with A uniform on ±10 and x uniform on ±1.

    A usually has singular values below 1, so there may be other solutions than the planted one.

    Parameters
    ----------
    n : int
        Number of equations and of unknowns.
    rng : int or numpy.random.Generator, optional
        Passed to `numpy.random.default_rng`.

    Returns
    -------
    A, B, b, x
        A named tuple of the problem and its planted solution. B is the scalar 1.0.
    """
    _check_sizes(n=n)
    rng = np.random.default_rng(rng)
    A = rng.uniform(-10, 10, (n, n))
    x = rng.uniform(-1, 1, n)
    return PlantedProblem(A, 1.0, A @ x - np.abs(x), x)


def badly_scaled(m: int, n: int, *, rng: Any = None) -> PlantedProblem:
    """Build the problem of `paper` in mismatched units: rows scaled by up to 10^±4 and columns by up to 10^±2.

    Parameters
    ----------
    m, n : int
        Numbers of equations and unknowns.
    rng : int or numpy.random.Generator, optional
        Passed to `numpy.random.default_rng`.

    Returns
    -------
    A, B, b, x : numpy.ndarray
        A named tuple of the problem and its planted solution, which is unique when m ≥ n.
    """
    rng = np.random.default_rng(rng)
    A, B, _, x = paper(m, n, rng=rng)
    row_scales = 10 ** rng.uniform(-4, 4, (m, 1))
    column_scales = 10 ** rng.uniform(-2, 2, n)
    return _plant(row_scales * A * column_scales, row_scales * B * column_scales, x / column_scales)


def gaussian(m: int, n: int, *, rng: Any = None) -> PlantedProblem:
    """Build a problem in which A, B and x are all standard normal, so that A does not dominate B.

    It is hardest at m = n, and gets easier as the shape moves away from square.

    Parameters
    ----------
    m, n : int
        Numbers of equations and unknowns.
    rng : int or numpy.random.Generator, optional
        Passed to `numpy.random.default_rng`.

    Returns
    -------
    A, B, b, x : numpy.ndarray
        A named tuple of the problem and its planted solution.
    """
    _check_sizes(m=m, n=n)
    rng = np.random.default_rng(rng)
    A = rng.standard_normal((m, n))
    B = rng.standard_normal((m, n))
    return _plant(A, B, rng.standard_normal(n))


def sparse(m: int, n: int, per_row: int = 10, b_scale: float = 0.15, *, rng: Any = None) -> PlantedProblem:
    """Build a sparse problem with normal entries and independent patterns in A and B.

    Make it tall, m = 4n for instance, for A to be well conditioned and to dominate B.

    Parameters
    ----------
    m, n : int
        Numbers of equations and unknowns.
    per_row : int
        Stored entries in each row of each matrix. A value above n gives full rows.
    b_scale : float
        Standard deviation of the entries of B. That of A's is 1.
    rng : int or numpy.random.Generator, optional
        Passed to `numpy.random.default_rng`.

    Returns
    -------
    A, B, b, x
        A named tuple of the problem and its planted solution. A and B are `scipy.sparse.csr_array`.
    """
    _check_sizes(m=m, n=n, per_row=per_row)
    _check_at_least(0, b_scale=b_scale)
    rng = np.random.default_rng(rng)
    per_row = min(per_row, n)
    A = _sparse_normal(m, n, per_row, 1.0, rng)
    B = _sparse_normal(m, n, per_row, b_scale, rng)
    return _plant(A, B, rng.standard_normal(n))


def obstacle(size: int) -> ObstacleProblem:
    """Build the problem of a membrane stretched over the unit hemisphere, on the square [−2, 2]².

    The boundary values are those of the radial solution of the continuous problem, which lies on the hemisphere for
    r ≤ a = 0.69796… and is ``−a² ln(r/2) / √(1 − a²)`` beyond.

    Parameters
    ----------
    size : int
        Interior grid points along each side. The grid is ``numpy.linspace(-2, 2, size + 2)[1:-1]`` in both directions.

    Returns
    -------
    M, q, lower
        A named tuple for ``solve_lcp(M, q, lower=lower)``, with ``size**2`` unknowns. M is the 5-point Laplacian with
        the stencil (4, −1), as a `scipy.sparse.csr_array`; q holds the boundary values and `lower` the obstacle.
    """
    import scipy.sparse

    _check_sizes(size=size)
    second_difference = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    M = scipy.sparse.csr_array(scipy.sparse.kronsum(second_difference, second_difference, format="csr"))

    grid = np.linspace(-2, 2, size + 2)[1:-1]
    boundary_radius = np.hypot(grid, 2)  # by symmetry, the same along all four sides
    boundary_values = -(_CONTACT_RADIUS**2) * np.log(boundary_radius / 2) / math.sqrt(1 - _CONTACT_RADIUS**2)
    q = np.zeros((size, size))
    for side in (q[0], q[-1], q[:, 0], q[:, -1]):
        side -= boundary_values

    # The hemisphere goes on as its tangent cone, which keeps the obstacle finite, smooth and below the boundary values.
    radius = np.hypot(grid[:, None], grid)
    on_sphere = np.minimum(radius, _CONE_RADIUS)
    lower = (1 - on_sphere * radius) / np.sqrt(1 - on_sphere**2)
    return ObstacleProblem(M, q.ravel(), lower.ravel())


def _plant(A: ArrayLike, B: ArrayLike, x: HostArray) -> PlantedProblem:
    return PlantedProblem(A, B, A @ x - B @ np.abs(x), x)


def _with_singular_values(m: int, n: int, values: HostArray, rng: np.random.Generator) -> HostArray:
    left = np.linalg.qr(rng.standard_normal((m, len(values)))).Q
    right = np.linalg.qr(rng.standard_normal((n, len(values)))).Q
    return (left * values) @ right.T


def _sparse_normal(m: int, n: int, per_row: int, scale: float, rng: np.random.Generator) -> _SparseArray:
    import scipy.sparse

    largest_index = max(m * per_row, n)
    index_dtype = np.int32 if largest_index <= np.iinfo(np.int32).max else np.int64
    # Adding 0, 1, 2, … to sorted draws makes the columns of a row distinct with no loop over the rows.
    draws = rng.integers(n - per_row + 1, size=(m, per_row))
    columns = np.sort(draws, axis=1) + np.arange(per_row)
    starts = np.arange(m + 1, dtype=index_dtype) * per_row
    values = scale * rng.standard_normal(m * per_row)
    return scipy.sparse.csr_array((values, columns.ravel().astype(index_dtype), starts), shape=(m, n))


def _check_sizes(**sizes: int) -> None:
    for name, value in sizes.items():
        if isinstance(value, bool) or not isinstance(value, numbers.Integral):
            raise TypeError(f"{name} must be an integer, got {value!r}")
        if value < 1:
            raise ValueError(f"{name} must be at least 1, got {value}")


def _check_at_least(least: float, **values: float) -> None:
    for name, value in values.items():
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"{name} must be a real number, got {value!r}")
        if not least <= value < math.inf:
            raise ValueError(f"{name} must be finite and at least {least}, got {value}")
