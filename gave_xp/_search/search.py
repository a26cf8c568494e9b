"""The solutions of the whole equation: every combination of those of its independent components."""

import itertools
from collections.abc import Iterator

import numpy as np

from .._types import HostArray
from . import meter as prices
from .component import Component, Substitution
from .meter import Meter
from .structure import Matrices


class Search:
    """One search. What it says of itself holds once `points` has run to its end.

    `tolerance` is the relative residual that is allowed where there are more equations than unknowns. With `shrink`,
    each block's solution is made smaller by that share before it is substituted.
    """

    def __init__(
        self,
        matrices: Matrices,
        b: HostArray,
        bounds: tuple[HostArray, HostArray],
        meter: Meter,
        *,
        tolerance: float,
        wants_all: bool,
        shrink: float = 0.0,
    ) -> None:
        self._split = split = matrices.split
        self._meter = meter
        lower, upper = (bound[split.columns] for bound in bounds)
        self._substitution = Substitution(matrices, b[split.rows], lower, upper, tolerance, shrink, meter, wants_all)
        self._components: list[Component] = []
        self.has_proved_none = False

    @property
    def has_continuum(self) -> bool:
        return any(component.findings.has_continuum for component in self._components)

    @property
    def is_doubtful(self) -> bool:
        return any(component.findings.is_doubtful for component in self._components)

    def points(self) -> Iterator[HostArray]:
        """Each t in turn. It raises `Exhausted` when the meter runs out."""
        t = np.zeros(self._split.columns.size)
        if not self._begin(t):
            return
        indices = [0] * len(self._components)
        while True:
            self._meter.charge(prices.SCALAR + prices.ENTRY * t.size)
            yield t.copy()
            # Count on like an odometer: a component that has no next solution returns to its first, and carries.
            for k, component in enumerate(self._components):
                indices[k] += 1
                if self._place(t, component, indices[k]):
                    break
                indices[k] = 0
                self._place(t, component, 0)
            else:
                return

    def _begin(self, t: HostArray) -> bool:
        """Give t the first solution of each component, if all have one."""
        split = self._split
        ranges = list(itertools.pairwise(split.component_starts.tolist()))
        # The small ones go first, since one without a solution spares the search of all the others.
        ranges.sort(key=lambda blocks: split.column_starts[blocks[1]] - split.column_starts[blocks[0]])
        all_have_one = True
        for first, end in ranges:
            component = Component(self._substitution, first, end)
            self._components.append(component)
            if not self._place(t, component, 0):
                all_have_one = False
                if not component.findings.is_doubtful:
                    self.has_proved_none = True
                    break
        return all_have_one

    def _place(self, t: HostArray, component: Component, index: int) -> bool:
        solution = component.solution(index)
        if solution is not None:
            t[self._split.columns[component.span.columns]] = solution
        return solution is not None
