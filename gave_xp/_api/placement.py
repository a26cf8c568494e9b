"""Where a call is solved, where its result goes, and what is lost on the way."""

import dataclasses
from typing import Any

import numpy as np

from .._backends import Backend, Products, choose, is_tracked, is_transforming, library_of, type_name, visitors
from .._result import Result
from .._warn import warn
from .call import Call
from .options import Options


def backend_for(arrays: dict[str, Any], options: Options) -> Backend:
    library = options.backend
    if library is None and all(library_of(value) == "numpy" for value in arrays.values()):
        # With no array to say otherwise, an operator is served in its own library.
        libraries = (value.library for value in arrays.values() if isinstance(value, Products))
        library = next(filter(None, libraries), None)
    given = choose(arrays, library, options.device, options.dtype)
    if _jax_example(given, arrays, options) is not None:
        given = choose(arrays, library, options.device, visitors.jax_dtype(options.dtype and type_name(options.dtype)))
    if given.name != "torch":
        _check_needs_no_torch(given, arrays)
    return given


def _check_needs_no_torch(given: Backend, arrays: dict[str, Any]) -> None:
    for name, value in arrays.items():
        if isinstance(value, Products) and value.takes_tensors:
            raise ValueError(f"{name} is an operator on tensors, but the solve is on {given.name}; expected torch")
        if library_of(value) == "torch" and is_transforming():
            raise ValueError(f"{name} is a tensor inside torch.func, but the solve is on {given.name}; expected torch")


def _jax_example(given: Backend, arrays: dict[str, Any], options: Options) -> Any:
    """The first JAX array, if the result is to be like it."""
    if given.name != "numpy" or options.backend is not None:
        return None
    return next(filter(visitors.is_jax, arrays.values()), None)


def delivered(result: Result, call: Call) -> Result:
    """The result in the caller's library. Only JAX's arrays are solved in another."""
    example = _jax_example(call.given, call.arrays, call.options)
    if example is None:
        return result
    arrays = {name: value for name, value in vars(result).items() if isinstance(value, np.ndarray)}
    moved = {name: visitors.to_jax(array, example) for name, array in arrays.items()}
    return dataclasses.replace(result, **moved)


def warn_of_lost_derivatives(arguments: dict[str, Any], culprit: str) -> None:
    if tracked := [name for name, value in arguments.items() if is_tracked(value)]:
        advice = "Detach the input if that is meant."
        warn(f"{culprit} records no derivatives, so that of {', '.join(tracked)} is lost. {advice}", RuntimeWarning)


def warn_of_hidden_parameters(arguments: dict[str, Any]) -> None:
    for name, value in arguments.items():
        if isinstance(value, Products) and value.has_hidden_parameters:
            warn(
                f"{name} is an operator whose dtype is not torch's, so the derivative in its parameters is lost. "
                "Give it a torch dtype, or detach its products if that is meant.",
                RuntimeWarning,
            )
