"""The rounds of a solve. Each works on the members that the last has left; `gave_xp._policy` says what they are."""

import dataclasses
import math
from collections.abc import Collection
from typing import Any

import numpy as np

from .. import _clock
from .. import _tuning as tuning
from .._backends import NumPyBackend
from .._batch import Members
from .._driver.attempts import Attempts, Found
from .._driver.outcome import Outcome, Record
from .._kernels import choose as kernels
from .._operators import Operator, Storage
from .call import Call, Data
from .loaded import Loaded
from .loading import size_of
from .report import drive


def solve(call: Call, loaded: Loaded, data: Data, earlier_solves: int, found: Found | None = None) -> Outcome:
    """`found` is what the compiled attempts gave, if the front door has made them."""
    options = call.options
    given = call.given
    count = data.max_abs.size
    if not (options.tries_as_given and count):
        return _studied(call, loaded, data)
    if given.on_host and kernels.may_compile():
        found = found or _attempted(call, loaded, data, earlier_solves)
        first = found and _outcome_of(call, found, data)
        tried = found.tried if found else set()
        if loaded.operators[0].storage is Storage.SPARSE and first is None and not tried:
            first = _as_given(call, loaded, data)
    elif _goes_to_host(call, loaded, count):
        return _on_host(call, loaded, data, earlier_solves)
    else:
        first = _as_given(call, loaded, data)
        tried = set()  # the studied problem's pivoting has a guard against singular faces, which this has not
    if first is None:
        return _studied(call, loaded, data, None, tried)
    if first.solved.all():
        return first

    members = None
    if first.solved.any():
        members = Members(given, data.right_side.shape[:2], np.flatnonzero(~first.solved))
        loaded, data = loaded.select(members), data.select(members)
    so_far = first if members is None else first.of(members)
    needs_factors = loaded.operators[0].storage is Storage.DEVICE_SPARSE and kernels.may_compile()
    if not given.on_host and (needs_factors or _goes_to_host(call, loaded, data.max_abs.size)):
        return first.followed_by(_on_host(call, loaded, data, 0, so_far), members)
    return first.followed_by(_studied(call, loaded, data, so_far, tried), members)


def _as_given(call: Call, loaded: Loaded, data: Data) -> Outcome | None:
    """The first round in array-API code."""
    kind = loaded.kind
    if not (call.options.is_automatic and kind.tries_unstudied and kind.pose_unstudied):
        return None
    if not kind.tries_unstudied(loaded.unstudied, data.right_side.shape[:2]):
        return None
    problem = kind.pose_unstudied(loaded.unstudied, call.given, data, call.options.tolerances(call.given))
    return drive(call, problem, data.x0)


def _studied(
    call: Call, loaded: Loaded, data: Data, earlier: Outcome | None = None, tried: Collection[str] = ()
) -> Outcome:
    """On the equilibrated problem, under the full test; unless there is no time left for a large one."""
    kind = loaded.kind
    tolerances = call.options.tolerances(call.given)
    try:
        if kind.pose_unstudied:
            _clock.require(_study_seconds(loaded.operators, data.max_abs.size))
        with _clock.running(call.clock if kind.pose_unstudied else _clock.UNLIMITED):
            problem = kind.pose(loaded.system, call.given, data, tolerances)
    except _clock.OutOfTime:
        assert kind.pose_unstudied is not None
        size_of(kind.matrix_name, loaded.operators[0])
        problem = kind.pose_unstudied(loaded.unstudied, call.given, data, tolerances)
        return drive(call, problem, data.x0, earlier, is_late=True)
    return drive(call, problem, data.x0, earlier, tried)


def _study_seconds(operators: list[Operator], members: int) -> float:
    if not operators[0].backend.is_cpu:
        return 0.0
    entries = sum(M.groups * M.entries for M in operators)
    rows = members * sum(operators[0].shape)
    products = tuning.host_seconds(tuning.STUDY_PRODUCTS * 2 * (members - operators[0].groups) * operators[0].entries)
    return entries * tuning.STUDY_SECONDS_PER_ENTRY + rows * tuning.STUDY_SECONDS_PER_ROW + products


# The host, for a device's problem


def _goes_to_host(call: Call, loaded: Loaded, members: int) -> bool:
    return call.options.is_automatic and kernels.may_compile() and loaded.prefers_host(members)


def _on_host(call: Call, loaded: Loaded, data: Data, earlier_solves: int, earlier: Outcome | None = None) -> Outcome:
    """From the start: the host's rounds cost less than moving an earlier round's points would save."""
    host = NumPyBackend(call.given.bits)
    if earlier is not None and call.options.maxiter is not None:
        left = max(0, call.options.maxiter - int(earlier.nit.max()))
        call = call._replace(options=dataclasses.replace(call.options, maxiter=left))
    outcome = solve(call._replace(given=host), loaded.on_host, data.moved(call.given, host), earlier_solves)
    if earlier is not None:
        outcome = outcome._replace(nit=outcome.nit + earlier.nit)
    outcome = outcome.moved(host, call.given)
    return outcome if call.given.is_cpu else outcome.marked_as_hosts()


# The compiled attempts


def by_twins(call: Call, loaded: Loaded, data: Data) -> Outcome | None:
    """That round alone."""
    found = _attempted(call, loaded, data, 0)
    return found and _outcome_of(call, found, data)


def _attempted(call: Call, loaded: Loaded, data: Data, earlier_solves: int) -> Found | None:
    given = call.given
    options = call.options
    g, s, _ = data.right_side.shape
    is_batch = g * s > 1
    request = (options.method.name, s, is_batch, data.x0 is not None)
    key = (request, earlier_solves.bit_length())  # the policy looks again as the solves double
    kept = loaded.attempts
    if kept is None or kept[0] != key:
        matrices = [_for_twins(M, is_batch) for M in loaded.operators]
        is_at_hand = all(M is not None for M in matrices)
        plan = loaded.kind.attempts(*matrices, *request, earlier_solves) if is_at_hand else None
        kept = loaded.attempts = key, plan and Attempts(plan, kept[1] if kept and kept[0][0] == request else None)
    attempts = kept[1]
    if attempts is None or call.clock.is_over():
        return None

    def on_host(vectors: Any, may_be_shared: bool = False) -> Any:
        array = np.asarray(given.get(vectors), np.float64)
        if not is_batch or (may_be_shared and not any(array.strides[:2])):
            return array[0, 0]
        return np.broadcast_to(array, (g, s, array.shape[-1])).reshape(g * s, -1)

    vectors = [on_host(data.right_side)]
    if (bounds := data.bounds) is not None:
        vectors.append(0.0 if bounds.are_standard else on_host(bounds.lower, may_be_shared=True))
        vectors.append(on_host(bounds.upper, may_be_shared=True) if bounds.has_upper else math.inf)
    x0 = None if data.x0 is None else on_host(data.x0)
    walk = attempts.solve_many if is_batch else attempts.solve
    return walk(tuple(vectors), x0, *options.tolerances(given), options.step_limit, given.bits == 32)


def _for_twins(M: Operator, is_batch: bool) -> Any:
    """A SciPy or a NumPy array; None if the matrix is not in the host's memory."""
    if M.storage is Storage.SPARSE:
        return M.to_scipy()
    array = None if M.storage is Storage.STREAMED else M.host_array()
    return array if array is None or is_batch else array[0]


def _outcome_of(call: Call, found: Found, data: Data) -> Outcome | None:
    answer = found.answer
    if answer is None:
        return None
    given = call.given
    batch = data.right_side.shape[:2]
    solved, nit, start_norm, residual_norm = map(np.ravel, answer[1:5])
    x = answer.x.reshape(*batch, -1)
    extra = answer.extra
    if extra is not None:
        extra = given.put(extra.reshape(x.shape)) if np.ndim(extra) == answer.x.ndim else np.ravel(extra)
    if not solved.all():
        is_usable = np.isfinite(x).all(axis=-1, keepdims=True)
        x = np.where(is_usable, x, 0.0)
        nit = nit * is_usable.ravel()
    history = [Record(0, start_norm, "start")]
    route = found.route.split(" -> ") if found.route and nit.any() else []
    history += [Record(int(nit.max()), residual_norm, name) for name in route[-1:]]
    zeros = np.zeros(solved.size, np.int64)
    return Outcome(given.put(x), extra, solved, zeros > 0, zeros, nit, residual_norm, route, history)
