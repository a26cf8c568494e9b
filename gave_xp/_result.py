"""What a solve returns, and what a callback sees."""

import enum
import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ._backends import Array, for_display, visitors


class ConvergenceWarning(UserWarning):
    """A solve ended without a verified answer."""


class Status(enum.IntEnum):
    """Why a solve ended. For a batch, ``result.status`` is an integer array that compares equal to these."""

    CONVERGED = 0
    MAXITER = 1
    STALLED = 2
    DIVERGED = 3
    LEAST_SQUARES = 4
    STOPPED = 5
    TIME_LIMIT = 6


class Check(NamedTuple):
    """One entry of ``result.history``."""

    nit: int
    residual_norm: Any
    method: str


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a solve. For a batch, `success`, `unsolvable`, `status`, `nit` and `residual_norm` are arrays.

    Attributes
    ----------
    x
        The solution, or else the best finite iterate, in the inputs' library, device and floating type.
    success
        Whether `x` passed the stopping test on the caller's own data.
    status
        A `Status`.
    message
        The likely cause of a failure, and the argument to change.
    nit
        Iterations: block steps for the randomized methods.
    residual_norm
        The residual of `x`, as the function that was called defines it.
    method
        What ran, in order, such as ``"accelerated -> newton"``.
    history
        A tuple with ``(nit, residual_norm, method)`` for the start and each convergence check. Sweeps record the
        running estimate of the residual, until it is small enough to be worth computing.
    unsolvable
        Whether it was proved that there is no solution, by a margin that rounding of the data cannot close.
    """

    x: Array
    success: Any
    status: Any
    message: str
    nit: Any
    residual_norm: Any
    method: str
    history: tuple[Check, ...]
    unsolvable: Any = field(default=False, kw_only=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A result that was stored without `unsolvable` claims no proof."""
        vars(self).update({"unsolvable": state["success"] & False} | state)

    def __repr__(self) -> str:
        if visitors.is_traced(self.x):
            return f"<{type(self).__name__}, traced by JAX, with x of shape {self.x.shape}>"
        success, nit, norms = (for_display(value) for value in (self.success, self.nit, self.residual_norm))
        batch = " at most" if success.ndim else ""
        with np.printoptions(precision=6, threshold=6, edgeitems=2 if batch else 3, linewidth=100):
            x = str(for_display(self.x)).replace("\n", "\n" + " " * 15)
        rows = {
            "message": self.message,
            "success": f"{success.sum()} of {success.size}" if batch else success,
            "method": self.method,
            "nit": f"{nit.max(initial=0)}{batch}",
            "residual_norm": f"{norms.max(initial=0):.3g}{batch}",
            "x": x,
        }
        return "\n".join(f"{name:>13}: {value}" for name, value in rows.items())

    def plot(self, ax: Any = None) -> Any:
        """Draw the history, a line for each method, on Matplotlib axes, and return them. A batch shows its worst."""
        if ax is None:
            try:
                from matplotlib import pyplot
            except ImportError as error:
                raise ImportError("Plots need Matplotlib: `pip install matplotlib` (the extra `plot`).") from error
            ax = pyplot.subplots(layout="constrained")[1]
        checks = [check._replace(residual_norm=np.max(check.residual_norm, initial=0)) for check in self.history]
        joint = checks[:1]  # each line begins where the one before it ends
        for method, stage in itertools.groupby(checks[1:] or checks, key=lambda check: check.method):
            line = [*joint, *stage]
            ax.plot([check.nit for check in line], [check.residual_norm for check in line], ".-", label=method)
            joint = line[-1:]
        has_logarithm = any(check.residual_norm > 0 for check in checks)
        ax.set(xlabel="iterations", ylabel="residual", yscale="log" if has_logarithm else "linear")
        ax.legend()
        return ax


@dataclass(frozen=True, eq=False, repr=False)
class LCPResult(Result):
    """A `Result` that also has ``w = M x + q``."""

    w: Array


@dataclass(frozen=True, eq=False, repr=False)
class RegressionResult(Result):
    """A `Result` that also has `optimality`, the relative size of the gradient, which the stopping test is on."""

    optimality: Any


@dataclass(frozen=True, eq=False, repr=False)
class QPResult(Result):
    """A `Result` that also has the `objective`, and multipliers with ``P x + q + Gᵀz + Aᵀy + z_box = 0``.

    So `z` is positive at `h` and negative at `h_lower`, and `z_box` is positive at `ub` and negative at `lb`.
    """

    objective: Any
    z: Array
    y: Array
    z_box: Array


@dataclass(frozen=True, eq=False)
class Solutions:
    """The outcome of a search for every solution.

    Attributes
    ----------
    x
        (k, n), in the inputs' library, device and floating type. Each row is a verified solution, and no two are alike.
        They are in lexicographic order.
    complete
        Whether these are all: every sign pattern was visited or excluded, and every solution is isolated. With k = 0 it
        means that there is none.
    message
        What was found, and why the list is not complete if it is not.
    """

    x: Array
    complete: bool
    message: str


class State:
    """A solve in progress. `x` and the true `residual_norm` are computed only if they are asked for."""

    def __init__(self, nit: Any, method: str, x: Callable[[], Array], residual_norm: Callable[[], Any]) -> None:
        self.nit = nit
        self.method = method
        self._x = x
        self._residual_norm = residual_norm

    @functools.cached_property
    def x(self) -> Array:
        return self._x()

    @functools.cached_property
    def residual_norm(self) -> Any:
        return self._residual_norm()
