"""How a round of a solve ended, and how the rounds are put together."""

from typing import Any, NamedTuple

import numpy as np

from .._backends import Backend
from .._batch import Members
from .._types import Counts, Mask, Numbers, Vectors


class Record(NamedTuple):
    """One check."""

    nit: int  # the largest
    norms: Numbers
    method: str


class Outcome(NamedTuple):
    """In the caller's units and floating type."""

    x: Vectors
    extra: Any  # w for an LCP, as vectors; `optimality` for a regression, as numbers
    solved: Mask
    unsolvable: Mask
    status: Counts
    nit: Counts
    residual_norm: Numbers
    route: list[str]  # the methods whose points were used
    history: list[Record]
    reason: str = ""  # for the most common way to fail

    def of(self, members: Members) -> "Outcome":
        """What some members go on from."""
        positions = members.positions
        return self._replace(x=members.of_vectors(self.x), nit=self.nit[positions], solved=self.solved[positions])

    def followed_by(self, later: "Outcome", members: Members | None) -> "Outcome":
        """With the outcome of a later round, which went on from this one for some members, or for all."""
        route = self.route + later.route
        if members is None:
            return later._replace(route=route, history=self.history + later.history[1:])

        def merged(whole: Any, part: Any) -> Any:
            if whole is None or whole.ndim == 3:
                return whole if whole is None else members.merge(whole, part)
            whole = whole.copy()
            whole[members.positions] = part
            return whole

        history = [record._replace(norms=merged(self.residual_norm, record.norms)) for record in later.history[1:]]
        arrays = (merged(whole, part) for whole, part in zip(self[:_ARRAYS], later[:_ARRAYS], strict=True))
        return Outcome(*arrays, route, self.history + history, later.reason)  # type: ignore[call-arg]

    def moved(self, source: Backend, target: Backend) -> "Outcome":
        def move(value: Any) -> Any:
            return value if value is None or value.ndim == 1 else target.put(source.get(value))

        return self._replace(x=move(self.x), extra=move(self.extra))

    def marked_as_hosts(self) -> "Outcome":
        def marked(name: str) -> str:
            return name if name == "start" else f"{name} (host)"

        history = [record._replace(method=marked(record.method)) for record in self.history]
        return self._replace(route=[*map(marked, self.route)], history=history)


_ARRAYS = Outcome._fields.index("route")


def joined(backend: Backend, panels: list[Outcome]) -> Outcome:
    """The outcomes of consecutive members that share their matrices. The history keeps their starts and their ends."""

    def join(*parts: Any) -> Any:
        if parts[0] is None or parts[0].ndim == 3:
            return parts[0] if parts[0] is None else backend.xp.concat(parts, axis=1)
        return np.concatenate(parts)

    arrays: list[Any] = [*map(join, *(panel[:_ARRAYS] for panel in panels))]
    route = max((panel.route for panel in panels), key=len)
    reason = next((panel.reason for panel in panels if panel.reason), "")
    start = Record(0, join(*(panel.history[0].norms for panel in panels)), "start")
    whole = Outcome(*arrays, route, [start], reason)  # type: ignore[call-arg]
    whole.history.extend(Record(int(whole.nit.max()), whole.residual_norm, name) for name in route[-1:])
    return whole
