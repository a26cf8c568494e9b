"""The choice of SOR's relaxation factor ω while it runs.

Young's formula gives the best ω from μ, the spectral radius of the Jacobi matrix on the free rows. As in Hageman and
Young (Applied Iterative Methods, chapter 9), ω rises with lower bounds on μ for as long as the sweeps are slower than
it promises. The bounds are Rayleigh quotients of the latest movement, which changes of the active set cannot inflate.
"""

import math

# Hageman and Young's F: ω is good enough once the sweeps reach this share of the speed that it promises.
_GOOD_SHARE = 0.75
# The bounds on μ fall short, and too small an ω costs far more than one as much too large. So 1 − μ² is cut by this.
_GAP_SHARE = 0.8
_LARGEST = 1.995  # suits a mesh 1,200 nodes across; beyond that, sweeps are the wrong method
_LEAST_RISE = 0.05  # as a share of 2 − ω: a smaller change does not repay the transient that it starts
_REVIEW_SPACING = 1.3  # a bound costs a sweep, so each waits until the sweeps have grown by this factor
_TRIAL_TIME_CONSTANTS = 10  # SOR's transients last a few times 1 / (2 − ω) sweeps
_BLOW_UP = 100.0  # no transient of a stable ω grows this much
_NOT_WORTH_RELAXING = 1.05


class RelaxationFactor:
    """ω for one solve."""

    def __init__(self, skew: float) -> None:
        self.omega = 1.0
        # By Fourier analysis of a convected stencil, a larger ω amplifies some wave.
        self._ceiling = min(_LARGEST, 2 / (1 + skew))
        self._next_review = 0.0
        self._trial_start = 0
        self._trial_size = math.inf

    def wants_bound(self, rate: float, sweeps: int) -> bool:
        """Whether a new bound on μ might raise ω, given the latest contraction per sweep."""
        if self._ceiling < _NOT_WORTH_RELAXING or not self._is_worthwhile(self._ceiling):
            return False
        return sweeps >= self._next_review and rate > (self.omega - 1) ** _GOOD_SHARE

    def raise_for(self, mu: float, sweeps: int) -> bool:
        """Take a lower bound on μ, and say whether ω changed."""
        self._next_review = _REVIEW_SPACING * sweeps
        if not 0 < mu < 1:
            return False
        omega = min(self._ceiling, 2 / (1 + math.sqrt(_GAP_SHARE * (1 - mu * mu))))
        if not self._is_worthwhile(omega):
            return False
        self._change(omega)
        return True

    def retreat_if_failing(self, size: float, sweeps: int) -> bool:
        """Take the size of the latest movement. Lower ω for good if that blows up, or has not shrunk over a trial."""
        if self.omega == 1:
            return False
        elapsed = sweeps - self._trial_start
        if math.isinf(self._trial_size):
            self._begin_trial(size, sweeps)
            return False
        if size <= _BLOW_UP * self._trial_size:
            if elapsed < _TRIAL_TIME_CONSTANTS / (2 - self.omega):
                return False
            if size < self._trial_size:
                self._begin_trial(size, sweeps)
                return False
        self._ceiling = 2 - 2 * (2 - self.omega)  # twice as far from 2
        if self._ceiling < _NOT_WORTH_RELAXING:
            self._ceiling = 1.0
        self._change(self._ceiling)
        return True

    def restart_trial(self) -> None:
        """Forget the sizes so far, since the next cannot be compared with them."""
        self._trial_size = math.inf

    def _is_worthwhile(self, omega: float) -> bool:
        return omega - self.omega > _LEAST_RISE * (2 - self.omega)

    def _change(self, omega: float) -> None:
        self.omega = omega
        self.restart_trial()

    def _begin_trial(self, size: float, sweeps: int) -> None:
        self._trial_start = sweeps
        self._trial_size = size
