"""The default call on many kinds of real work, each beside what a practitioner would pick or write for it."""

import math
import statistics

import numpy as np

from ..harness import OURS, Skip, name_of, to_host
from ..tables import Speedup, Table, duration, factor
from . import complementarity, equations, least_squares

# Each entry builds a `Contest` from the options and a random generator.
WORK = equations.WORK | complementarity.WORK | least_squares.WORK


def specialists(bench):
    """25 kinds of work, each against the best of its own peers."""
    names = [name for name in WORK if bench.work.lower() in name.lower()]
    if not names:
        raise Skip(f"no kind of work has {bench.work!r} in its name")
    table = Table(
        "Against the specialists",
        "The default call, or a prepared solver where one matrix serves many time steps. The peer is the quickest of "
        "those that suit the work, and may be told what gave_xp must find out, such as symmetry or a relaxation "
        "factor. A wrong answer, or a failure that gave_xp reports, counts as infinite time.",
        ("Work", "gave_xp", "Best peer", "Peer's time", "Speed-up"),
    )
    missing = {}
    ratios = {}
    for name in names:
        contest = WORK[name](bench, np.random.default_rng(bench.seed))
        ours = _our_seconds(bench, contest)
        theirs, peer = _best_peer(bench, contest, missing)
        if peer is None:
            table.add(name, duration(ours), "**none solved it**", "", "")
            continue
        ratios[name] = theirs / ours
        table.add(name, duration(ours), peer, duration(theirs), factor(ratios[name]))
        table.speedups.append(Speedup(name, peer, ratios[name] or math.nan, None))  # a plot has no place for 0×

    if ratios:
        _summarise(table, ratios)
    for peer, reason in missing.items():
        table.note += f" **Left out:** {peer}, which {reason}."
    yield table


def _our_seconds(bench, contest):
    seconds, answer = bench.best(contest.ours)
    outcome = bench.judge(OURS, seconds, answer, contest.check)
    if outcome.verified and to_host(answer.success).all():
        return seconds
    return math.inf


def _best_peer(bench, contest, missing):
    """The time and name of the quickest peer that is right. `missing` collects those that are not installed."""
    best = math.inf, None
    for peer in contest.peers:
        try:
            outcome = bench.peer(contest.check, peer, *contest.problem)
        except Skip as reason:
            missing[name_of(peer)] = reason
            continue
        if outcome.verified and outcome.seconds < best[0]:
            best = outcome.seconds, outcome.solver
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
