"""Many sparse right-hand sides: reduced to Lᵀc where that will do, and else made dense a panel at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends import csr_parts, is_sparse, to_numpy
from .._batch import Layout, Members
from .._driver.outcome import Outcome, joined
from .._types import Indices
from . import reduced, rounds
from .call import Call, Data
from .loaded import Loaded

_PANEL_ENTRIES = 2**19  # with its float64 copy and its residuals, about 15 MB


def are_worthwhile(right_side: Any, length: int) -> bool:
    shape = tuple(right_side.shape)
    return is_sparse(right_side) and len(shape) == 2 and shape[1] == length and shape[0] * length > _PANEL_ENTRIES


def solve(
    call: Call, loaded: Loaded, names: tuple[str, ...], load: Callable[[Call], Data], earlier_solves: int
) -> Outcome:
    """`names` are those of the vectors, with the sparse one first."""
    import scipy.sparse

    given = call.given
    count, length = shape = tuple(call.arrays[names[0]].shape)
    rows = scipy.sparse.csr_array(tuple(map(to_numpy, csr_parts(call.arrays[names[0]]))), shape=shape)
    batched = [name for name in names[1:] if name in call.arrays and tuple(call.arrays[name].shape[:-1]) == (count,)]

    def solve_panel(positions: Indices) -> Outcome:
        own = {name: to_numpy(call.arrays[name])[positions] for name in batched}
        own[names[0]] = rows[positions].toarray()
        part = call._replace(layout=Layout(given, (positions.size,), ()), arrays=call.arrays | own)
        return rounds.solve(part, loaded, load(part), earlier_solves)

    first = None
    if reduced.suits(call, loaded):
        without_sides = call._replace(arrays=call.arrays | {names[0]: np.zeros((count, 0))})
        first = reduced.solve(call, loaded, rows, load(without_sides))
    left = np.arange(count) if first is None else np.flatnonzero(~first.solved)
    height = max(1, _PANEL_ENTRIES // length)
    panels = [solve_panel(left[top : top + height]) for top in range(0, left.size, height)]
    if first is None:
        return joined(given, panels)
    return first.followed_by(joined(given, panels), Members(given, (1, count), left)) if panels else first
