"""Many sparse right-hand sides are made dense a panel at a time."""

from collections.abc import Iterator
from typing import Any

from .._backends import csr_parts, is_sparse, to_numpy
from .._batch import Layout
from .call import Call

_PANEL_ENTRIES = 2**19  # with its float64 copy and its residuals, about 15 MB


def are_worthwhile(right_side: Any, length: int) -> bool:
    shape = tuple(right_side.shape)
    return is_sparse(right_side) and len(shape) == 2 and shape[1] == length and shape[0] * length > _PANEL_ENTRIES


def of(call: Call, names: tuple[str, ...]) -> Iterator[Call]:
    """A call for each run of members. `names` are those of the vectors, with the sparse one first."""
    import scipy.sparse

    count, length = shape = tuple(call.arrays[names[0]].shape)
    rows = scipy.sparse.csr_array(tuple(map(to_numpy, csr_parts(call.arrays[names[0]]))), shape=shape)
    batched = [name for name in names[1:] if name in call.arrays and tuple(call.arrays[name].shape[:-1]) == (count,)]
    height = max(1, _PANEL_ENTRIES // length)
    for first in range(0, count, height):
        span = slice(first, min(first + height, count))
        own = {names[0]: rows[span].toarray()} | {name: call.arrays[name][span, :] for name in batched}
        yield call._replace(layout=Layout(call.given, (span.stop - first,), ()), arrays=call.arrays | own)
