"""Rohn's condition ρ(|A⁻¹B|) < 1, proved in floating point.

For any matrix R, and any φ that moves no entry by more than its argument moves, two points x and y whose values of
Ax − Bφ(x) differ by r have

    |x − y| ≤ |Rr| + G|x − y|,    G = |I − RA| + |RB|.

If Gv < v for some v > 0, then ρ(G) < 1, so there is exactly one solution for every b, and |x − y| ≤ (I − G)⁻¹|Rr|.
R is a computed inverse of A, and its errors only make G larger.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from .._types import HostArray

# Steps of v ← w + Gv. After a dense solve a few mend its small entries. Alone, so many show a ρ(G) up to about 0.99.
_POLISHING_STEPS = 8
_SPARSE_STEPS = 500


@dataclasses.dataclass(frozen=True, eq=False)
class Contraction:
    R: Any  # these two are both dense, or both SciPy arrays
    G: Any  # enlarged to cover its own rounding, and that of a product with it
    v: HostArray

    @classmethod
    def find(cls, A: Any, B: Any) -> "Contraction | None":
        """The proof for square matrices, if there is one. For sparse ones R is only the inverse of A's diagonal."""
        import scipy.sparse

        n = A.shape[0]
        if isinstance(A, np.ndarray):
            identity = np.eye(n)
            # Pivoting should not depend on the units of the rows.
            sizes = abs(A).max(axis=1)
            try:
                R = np.linalg.inv(A / sizes[:, None]) / sizes
            except np.linalg.LinAlgError:
                return None
        else:
            identity = scipy.sparse.eye_array(n, format="csr")
            R = scipy.sparse.diags_array(1 / A.diagonal(), format="csr")
        rounding = _rounding(n)
        G = (abs(identity - R @ A) + abs(R @ B) + rounding * (abs(R) @ (abs(A) + abs(B)))) * (1 + 2 * rounding)
        # For a slightly larger G, so that the margin of v over Gv is a share of v, however unlike its entries are.
        v = _resolvent(G * (1 + 4 * rounding), np.ones(n))
        if np.isfinite(v).all() and (v > 0).all() and (G @ v < v).all():
            return cls(R, G, v)
        return None

    def distances(self, residual: HostArray, allowance: HostArray) -> HostArray:
        """Bound each entry of |x − x*|, given x's residual to within `allowance`."""
        rounding = _rounding(len(residual))
        w = (abs(self.R @ residual) + abs(self.R) @ (allowance + rounding * abs(residual))) * (1 + rounding)
        # Any e with e ≥ w + Ge is a bound. The guess aims a little higher, and a multiple of v makes up what it lacks.
        guess = _resolvent(self.G * (1 + 4 * rounding), w * (1 + 4 * rounding))
        shortfall = np.maximum((w + self.G @ guess) * (1 + rounding) - guess, 0)
        multiple = np.max(shortfall / (self.v - self.G @ self.v))
        bound = (guess + multiple * self.v) * (1 + rounding)
        for _ in range(_POLISHING_STEPS):  # the image of a bound is a bound, and sheds most of that multiple
            bound = np.minimum(bound, (w + self.G @ bound) * (1 + rounding))
        return bound


def _rounding(n: int) -> float:
    """Of a sum of n products, with a few operations more."""
    return (n + 4) * math.ulp(1.0)


def _resolvent(G: Any, w: HostArray) -> HostArray:
    """About (I − G)⁻¹w, if ρ(G) < 1."""
    import scipy.linalg

    v = w
    steps = _SPARSE_STEPS
    if isinstance(G, np.ndarray) and np.isfinite(G).all():
        steps = _POLISHING_STEPS
        balanced, _, _, units, _ = scipy.linalg.lapack.dgebal(G, scale=1)  # undoes the units of the unknowns
        try:
            v = np.maximum(units * np.linalg.solve(np.eye(len(w)) - balanced, w / units), w)
        except np.linalg.LinAlgError:
            return w
    for _ in range(steps):
        v = w + G @ v
    return v
