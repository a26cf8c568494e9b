"""The rounds of a fit with weights, penalties or a total: compiled attempts, and then solves of its plain form."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends import NumPyBackend
from .._batch import Layout, Members, where
from .._driver.outcome import Outcome, Record, joined
from .._kernels import choose as kernels
from .._kernels.answer import unanswered
from .._policy import fit as policy
from .._problems.fit import GeneralFit, PlainForm, has_no_data, has_no_point
from .._result import State, Status
from .._types import Mask, Vectors
from .._verify.base import precision_of
from ..methods._multipliers import TotalSearch
from . import rounds
from .call import Call, Data
from .loaded import Loaded

# By this factor a plain solve is tighter than the fit's test, since the reference column's error adds to each other's;
# and by as much again after every second idle round.
_MARGIN = 4
_MOST_ROUNDS = 60  # two or three are usual
_PATIENCE = 6  # rounds in which neither the optimality nor the miss of the total has halved

_NO_DATA = "No entry of c is left to fit, so x is NaN."
_NO_POINT = "There is no solution: no x between the bounds adds up to total."
_ENDINGS = {
    Status.MAXITER: "The iteration limit came before the test of success was met. Raise maxiter.",
    Status.TIME_LIMIT: "The time limit came before the test of success was met. Raise time_limit.",
    Status.STOPPED: "The callback stopped the solve.",
    Status.STALLED: "Progress stalled: the fit may be too ill-conditioned for rtol. Raise rtol, or l2.",
}


def solve(call: Call, loaded: Loaded, fit: GeneralFit, x0: Vectors | None, earlier_solves: int) -> Outcome:
    given = call.given
    options = call.options
    may_attempt = options.tries_as_given and kernels.may_compile()
    if not given.on_host and may_attempt and options.is_automatic and policy.prefers_host(fit):
        return _on_host(call, loaded, fit, x0, earlier_solves)

    is_empty = has_no_data(fit)
    is_infeasible = has_no_point(fit) & ~is_empty
    is_posed = ~is_empty & ~is_infeasible
    start = fit.bounds.clip(given, given.full((*fit.batch, fit.L.shape[1]), 0) if x0 is None else x0)
    outcome = _attempted(call, fit, start, is_posed) if given.on_host and may_attempt else _blank(start)
    if (positions := np.flatnonzero(is_posed & ~outcome.solved)).size:
        outcome = _by_parts(call, loaded, fit, outcome, positions, x0 is not None, earlier_solves)
    if outcome.solved.all():
        return outcome

    x = where(given, is_empty, outcome.x * math.nan, outcome.x)
    residual_norm = outcome.residual_norm
    if (is_unknown := np.isnan(residual_norm) & ~is_empty).any():
        residual_norm = np.where(is_unknown, fit.misfit(outcome.x), residual_norm)
    status = np.where(is_posed, outcome.status, Status.STALLED)
    reasons = [_NO_DATA] * bool(is_empty.any()) + [_NO_POINT] * bool(is_infeasible.any())
    if (endings := status[is_posed & ~outcome.solved]).size:
        reasons.append(
            outcome.reason or _ENDINGS.get(Status(int(np.bincount(endings).argmax())), _ENDINGS[Status.STALLED])
        )
    return outcome._replace(
        x=x, residual_norm=residual_norm, status=status, unsolvable=is_infeasible, reason=" ".join(reasons)
    )


def _blank(x: Vectors) -> Outcome:
    """Before any work. A member that none reaches has run out of time."""
    count = math.prod(x.shape[:2])
    unknown = np.full(count, np.nan)
    status = np.full(count, int(Status.TIME_LIMIT))
    no = np.zeros(count, bool)
    return Outcome(x, unknown, no, no, status, np.zeros(count, np.int64), unknown, [], [Record(0, unknown, "start")])


def _on_host(call: Call, loaded: Loaded, fit: GeneralFit, x0: Vectors | None, earlier_solves: int) -> Outcome:
    given = call.given
    host = NumPyBackend(given.bits)
    c, _, bounds, x0 = Data(fit.c, np.zeros(0), fit.bounds, x0).moved(given, host)
    terms = {name: getattr(fit, name) for name in ("weights", "l1", "l2", "total")}
    terms = {name: None if term is None else host.put(given.get(term)) for name, term in terms.items()}
    assert bounds is not None
    fit = GeneralFit(L=loaded.on_host.operators[0], c=c, bounds=bounds, **terms)
    outcome = solve(call._replace(given=host), loaded.on_host, fit, x0, earlier_solves).moved(host, given)
    return outcome if given.is_cpu else outcome.marked_as_hosts()


def _attempted(call: Call, fit: GeneralFit, start: Vectors, is_posed: Mask) -> Outcome:
    given = call.given
    options = call.options
    outcome = _blank(start)
    order = policy.attempts(fit, options.method.name)
    if not (order and is_posed.any()):
        return outcome

    def on_host(vectors: Vectors | None) -> Any:
        """A row for each member, or one for all."""
        if vectors is None:
            return None
        array = given.get(vectors)
        return array.reshape(-1, array.shape[-1]) if any(array.strides[:2]) else array[0, :1]

    L = given.get(fit.L.dense())
    vectors = [*map(on_host, (fit.c, fit.weights, fit.l1, fit.l2, fit.total, fit.bounds.lower, fit.bounds.upper))]
    answer = unanswered(is_posed.size, L.shape[-1], ())
    answer.x[:] = on_host(start)
    answer.extra[:] = np.nan
    route = []
    for attempt in order:
        left = np.flatnonzero(is_posed & ~answer.solved & (answer.nit < options.step_limit))
        if left.size and not call.clock.is_over():
            twin = kernels.twin(attempt.twin)(L, *attempt.options)
            if twin.improve(answer, left, vectors, *options.tolerances(given), options.step_limit, given.bits == 32):
                route.append(attempt.method)
    history = [Record(0, answer.start_norm, "start")]
    history += [Record(int(answer.nit.max()), answer.residual_norm, name) for name in route[-1:]]
    status = np.where(answer.solved, 0, outcome.status)
    x = given.put(answer.x.reshape(start.shape))
    return Outcome(
        x, answer.extra, answer.solved, outcome.unsolvable, status, answer.nit, answer.residual_norm, route, history
    )


def _by_parts(
    call: Call, loaded: Loaded, fit: GeneralFit, first: Outcome, positions: Any, has_start: bool, earlier_solves: int
) -> Outcome:
    given = call.given
    xp = given.xp
    n = fit.L.shape[1]
    if np.isnan(first.history[0].norms[positions]).any():
        first = first._replace(history=[Record(0, fit.misfit(first.x), "start"), *first.history[1:]])
    outcomes: list[Outcome] = []
    reached = []
    for members, part in fit.parts(positions):
        if outcomes and (call.clock.is_over() or (outcomes[-1].status == Status.STOPPED).any()):
            break
        so_far = first.of(members)
        so_far = so_far._replace(x=xp.reshape(so_far.x, (*part.batch, n)))
        options = call.options
        if options.callback is not None:
            options = dataclasses.replace(options, callback=_for_whole_batch(call, fit, first, members))
        is_warm = has_start or bool(so_far.nit.any())
        outcome = _by_plain_form(call._replace(options=options), loaded, part, so_far, is_warm, earlier_solves)
        outcomes.append(outcome._replace(x=xp.reshape(outcome.x, (1, -1, n))))
        reached.append(members.positions)
    later = outcomes[0] if len(outcomes) == 1 else joined(given, outcomes)
    if (later.status == Status.STOPPED).any():
        first = first._replace(status=np.where(first.solved, 0, Status.STOPPED))
    return first.followed_by(later, Members(given, fit.batch, np.concatenate(reached)))


def _for_whole_batch(call: Call, fit: GeneralFit, first: Outcome, members: Members) -> Callable[[State], object]:
    """The caller's callback sees every member, and the fit's own residual."""
    given = call.given
    callback: Any = call.options.callback

    def watch(state: State) -> object:
        def x() -> Vectors:
            return members.merge(first.x, given.cast(state.x))

        nit = first.nit.copy()
        nit[members.positions] += given.get(state.nit).ravel()
        shown = State(
            call.numbers(nit), state.method, lambda: call.layout.restore(x()), lambda: call.numbers(fit.misfit(x()))
        )
        return callback(shown)

    return watch


def _plain_form(loaded: Loaded, fit: GeneralFit) -> tuple[PlainForm, Loaded]:
    """A prepared solver keeps what it has built on the last matrix, while the same weights and l2 come again."""
    backend = precision_of(fit.L)
    # With this δ a round leaves √ε of the error in l1's term, times the face's squared condition number.
    form = PlainForm(fit, backend, backend.eps**0.25, policy.heaviness(fit, backend))
    if fit.L is not loaded.operators[0] or fit.batch[0] > 1:
        return form, Loaded([form.matrix], loaded.kind)
    terms = (None if term is None else fit.L.backend.get(term).tobytes() for term in (fit.weights, fit.l2))
    key = (*terms, fit.l1 is None, fit.total is None)
    kept = loaded.derived
    if kept is None or kept.key != key:
        kept = loaded.derived = Loaded([form.matrix], loaded.kind, key)
    return form, kept


def _by_plain_form(
    call: Call, loaded: Loaded, fit: GeneralFit, so_far: Outcome, is_warm: bool, earlier_solves: int
) -> Outcome:
    """The proximal method of multipliers (Rockafellar, 1976). Without l1 and a total, its first round is the last."""
    given = call.given
    options = call.options
    tolerances = options.tolerances(given)
    form, plain = _plain_form(loaded, fit)
    backend = form.backend
    layout = Layout(backend, fit.batch, (fit.batch[0], 1))
    x = backend.cast(so_far.x)
    aim: Any = form.total
    outcome = _blank(so_far.x)._replace(nit=so_far.nit)
    if options.maxiter == 0 or (is_warm and not fit.is_least_squares):
        measured = form.measure(plain.system, given, x, tolerances)
        aim = measured.aim
        outcome = outcome._replace(solved=measured.passes(), extra=measured.optimality())

    search = TotalSearch(form)
    least = np.full((2, so_far.nit.size), np.inf)
    idle = np.zeros(so_far.nit.size, np.int64)
    status = np.zeros_like(idle)
    norms = None
    for _ in range(1 if fit.is_least_squares else _MOST_ROUNDS):
        steps = int(outcome.nit[~outcome.solved].max(initial=0))
        maxiter = None if options.maxiter is None else options.maxiter - steps
        if maxiter is not None and maxiter <= 0:
            status[:] = Status.MAXITER
        is_open = ~outcome.solved & (idle < _PATIENCE) & np.isin(status, (Status.CONVERGED, Status.STALLED))
        if not is_open.any():
            break
        right_side = form.right_side(x, aim)
        share = 1.0 if fit.is_least_squares else 1 / _MARGIN ** (1 + int(idle[is_open].max()) // 2)
        # An operator's test is one of norms, which the added rows would loosen.
        rtol = tolerances.rtol * share * (1.0 if form.matrix.has_entries else form.dilution(right_side))
        inner = dataclasses.replace(options, rtol=rtol, atol=0.0 if share < 1 else options.atol, maxiter=maxiter)
        data = Data(right_side, backend.read(backend.max_abs(right_side)), form.bounds, x if is_warm else None)
        found = rounds.solve(call._replace(given=backend, layout=layout, options=inner), plain, data, earlier_solves)
        is_warm = True
        x = found.x
        status = found.status.copy()
        solved, optimality = found.solved, found.extra
        miss = np.zeros(idle.size)
        if form.total is not None:
            miss = abs(backend.read(search.shortfall(x)))
            x, aim = search.step(x, aim)
        answer = fit.bounds.clip(given, given.narrow(x))
        if not fit.is_least_squares or backend is not given:
            measured = form.measure(plain.system, given, answer, tolerances)
            solved, optimality = measured.passes(), measured.optimality()
            if measured.aim is not None:
                aim = search.past_vertex(x, aim, measured.aim)

        errors = np.stack([optimality, miss])
        idle = np.where((errors < least / 2).any(axis=0), 0, idle + 1) + (status == Status.STALLED)
        least = np.fmin(least, errors)
        nit = outcome.nit + found.nit * ~outcome.solved
        x_now = where(given, outcome.solved, outcome.x, answer)
        norms = fit.misfit(x_now)
        outcome = outcome._replace(
            x=x_now,
            extra=np.where(outcome.solved, outcome.extra, optimality),
            solved=outcome.solved | solved,
            nit=nit,
            route=outcome.route + found.route,
            history=outcome.history + [Record(int(nit.max()), norms, name) for name in found.route[-1:]],
            reason=found.reason,
        )
        if call.clock.is_over():
            status[status == Status.CONVERGED] = Status.TIME_LIMIT
    status = np.where(outcome.solved, 0, np.where(status == Status.CONVERGED, Status.STALLED, status))
    reason = "" if outcome.solved.all() else outcome.reason
    norms = fit.misfit(outcome.x) if norms is None else norms
    return outcome._replace(status=status, residual_norm=norms, reason=reason)
