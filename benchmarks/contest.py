"""The rules that the three contests share: the default call on each kind of work, beside the best of its peers."""

import functools
import math
import statistics
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import gave_xp as gx

from .harness import OURS, Answer, Skip, name_of, optional, to_host
from .tables import Speedup, duration, factor

HEADER = ("Work", "gave_xp", "Best peer", "Peer's time", "Speed-up")


class Contest(NamedTuple):
    ours: Callable  # takes no arguments, and returns something with `x` and `success`
    peers: list[Callable]
    problem: tuple  # the arguments of every peer
    check: Callable  # maps x to one truth value for each problem or time step


def default_call(bench, function, *arrays, **bounds):
    """A call with no options, not even a seed, and with the arrays already where they will be used."""
    bounds = {name: bench.put(bound) for name, bound in bounds.items()}
    return functools.partial(function, *map(bench.put, arrays), **bounds)


def path_of(results):
    """The answer of a job that solves many times."""
    return Answer([result.x for result in results], [result.success for result in results])


def march(M, payoff, steps):
    """An option's value after each time step. It starts at the payoff, and never falls below it."""
    solver = gx.LCPSolver(M, lower=payoff)
    value = payoff
    results = []
    for _ in range(steps):
        results.append(solver.solve(-value, x0=value))
        value = results[-1].x
    return path_of(results)


def training_step(layer, weights, *parameters):
    """Go forward and backward through `layer`. The answer holds x, then the gradients of the sum of weights · x."""
    leaves = [parameter.clone().requires_grad_() for parameter in parameters]
    output = layer(*leaves)
    x = getattr(output, "x", output)
    gradients = optional("torch").autograd.grad((x * weights).sum(), leaves)
    return Answer((x.detach(), *gradients), getattr(output, "success", False))


def chosen(bench, work):
    """The entries that `--work` selects. Each builds a `Contest` from the options and a random generator."""
    return {name: build for name, build in work.items() if bench.work.lower() in name.lower()}


def hold(bench, table, work, more_cells=lambda ours, peer: ()):
    """Fill in a row for each kind of work, and then the summary. `more_cells` gets the two calls of a row."""
    if not (work := chosen(bench, work)):
        raise Skip(f"no kind of work has {bench.work!r} in its name")
    missing = {}
    ratios = {}
    for name, build in work.items():
        try:
            contest = build(bench, np.random.default_rng(bench.seed))
        except Skip as reason:
            missing[name] = reason
            continue
        ours = _our_seconds(bench, contest)
        theirs, peer = _best_peer(bench, contest, missing)
        if peer is None:
            table.add(name, duration(ours), "**none solved it**")
            continue
        ratios[name] = theirs / ours
        cells = more_cells(contest.ours, functools.partial(peer, *contest.problem))
        table.add(name, duration(ours), name_of(peer), duration(theirs), factor(ratios[name]), *cells)
        table.speedups.append(Speedup(name, name_of(peer), ratios[name] or math.nan, None))  # a plot cannot show 0×

    if ratios:
        _summarise(table, ratios)
    for name, reason in missing.items():
        table.note += f" **Left out:** {name}, which {reason}."
    return table


def _our_seconds(bench, contest):
    seconds, answer = bench.best(contest.ours)
    outcome = bench.judge(OURS, seconds, answer, contest.check)
    if outcome.verified and to_host(answer.success).all():
        return seconds
    return math.inf


def _best_peer(bench, contest, missing):
    """The quickest peer that is right, after its time. `missing` collects those that are not installed."""
    best = math.inf, None
    for peer in contest.peers:
        try:
            outcome = bench.peer(contest.check, peer, *contest.problem)
        except Skip as reason:
            missing[name_of(peer)] = reason
            continue
        if outcome.verified and outcome.seconds < best[0]:
            best = outcome.seconds, peer
    return best


def _summarise(table, ratios):
    best = max(ratios, key=ratios.get)
    worst = min(ratios, key=ratios.get)
    mean = statistics.geometric_mean(ratios.values()) if ratios[worst] > 0 else 0.0
    summary = {
        f"**geometric mean of {len(ratios)}**": mean,
        f"**best:** {best}": ratios[best],
        f"**worst:** {worst}": ratios[worst],
    }
    for label, ratio in summary.items():
        table.add(label, "", "", "", f"**{factor(ratio)}**")
    table.speedups.append(Speedup("geometric mean", "", mean or math.nan, None))
