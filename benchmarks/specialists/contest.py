"""What each kind of work provides."""

import functools
from collections.abc import Callable
from typing import NamedTuple


class Contest(NamedTuple):
    ours: Callable  # takes no arguments, and returns something with `x` and `success`
    peers: list[Callable]
    problem: tuple  # the arguments of every peer
    check: Callable  # maps x to one truth value for each problem or time step


def default_call(bench, function, *arrays, **bounds):
    """A call with no options, not even a seed, and with the arrays already where they will be used."""
    bounds = {name: bench.put(bound) for name, bound in bounds.items()}
    return functools.partial(function, *map(bench.put, arrays), **bounds)
