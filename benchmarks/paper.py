"""Repeat the experiments of Chen, Zhang, Han and Xie, "Randomized iterative methods with Polyak step-size for solving
generalized absolute value equations", with the default method added.

Every run starts from 0 and stops at RSE = ‖x − x*‖² / ‖x*‖² < 1e-12, which is checked once a sweep. The runs of a
setting share one problem and differ in the solver's seed. Times are wall times, with the method's set-up included.
"""

import argparse
import functools
import itertools
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import gave_xp as gx

GOAL, RUNS, MOST_SWEEPS = 1e-12, 20, 20_000
SKETCHES = {"RABK": "partition", "RIMUS": "uniform", "RIMGS": "gaussian"}
POLYAK = [f"{name}-PS" for name in SKETCHES]
COLORS = {"RABK": "C0", "RIMUS": "C1", "RIMGS": "C2", "MAP": "C4", "SLA": "C3", "auto": "k"}
LABELS = {"kappa_a": "$κ_A$", "block": "block size ℓ", "m": "m", "seconds": "time (s)", "passes": "passes kℓ/m"}


class Case(NamedTuple):
    method: str
    m: int
    n: int
    kappa_a: int
    kappa_b: int
    block: int


class Outcome(NamedTuple):
    """Means over the runs, NaN if one of them missed the goal, and each run's rows of (seconds, RSE)."""

    seconds: float
    steps: float
    passes: float
    traces: list[np.ndarray]


@functools.lru_cache(maxsize=1)
def problem(m, n, kappa_a, kappa_b):
    return gx.gallery.paper(m, n, kappa_a, kappa_b, rng=0)


def run_once(case, seed):
    """Return the number of steps, and the time and the RSE at each convergence check."""
    A, B, b, solution = problem(case.m, case.n, case.kappa_a, case.kappa_b)
    options = {"method": case.method.lower()}
    if sketch := SKETCHES.get(case.method.removesuffix("-PS")):
        method = gx.methods.RIM(sketch, "polyak" if case.method in POLYAK else "constant", block_size=case.block)
        options = {"method": method, "maxiter": MOST_SWEEPS * case.m // case.block}
    trace, size = [(0.0, 1.0)], solution @ solution

    def record(state):
        error = state.x - solution
        trace.append((time.perf_counter() - start, error @ error / size))
        if trace[-1][1] < GOAL:
            raise StopIteration

    with warnings.catch_warnings(action="ignore", category=gx.ConvergenceWarning):
        start = time.perf_counter()
        result = gx.solve(A, B, b, rtol=0, rng=seed, callback=record, **options)
    return result.nit, np.array(trace)


def measure(title, runs, settings):
    """Run each method `runs[method]` times on each (m, n, κ_A, κ_B, ℓ), and print a row for each."""
    print(f"\n{title}")
    if cuts := [f"{method} {count}" for method, count in runs.items() if count < RUNS]:
        print(f"Cut from {RUNS} runs to: {', '.join(cuts)}")
    print("method        m     n  κ_A  κ_B     ℓ  reached     steps   passes   seconds")
    outcomes = {}
    for setting, method in itertools.product(settings, runs):
        case = Case(method, *setting)
        if runs[method] == RUNS:
            run_once(case, seed=0)  # untimed: the size decides which kernels must first be compiled
        counts, traces = zip(*(run_once(case, seed) for seed in range(runs[method])), strict=True)
        reached = sum(trace[-1, 1] < GOAL for trace in traces)
        seconds, steps = np.mean([[trace[-1, 0] for trace in traces], counts], axis=1)
        if reached < len(traces):
            seconds = steps = np.nan
        # The other methods' steps are not blocks of ℓ rows, so their counts do not compare.
        steps = steps if method.removesuffix("-PS") in SKETCHES else np.nan
        outcomes[case] = Outcome(seconds, steps, steps * case.block / case.m, list(traces))
        row = "{:9}{:6}{:6}{:5}{:5}{:6}{:6}/{:<2}{:10.0f}{:9.1f}{:10.4f}"
        print(row.format(*case, reached, len(traces), steps, outcomes[case].passes, seconds), flush=True)
    return outcomes


def claim(label, ratios):
    """Print the spread of the ratios that decide a claim."""
    spread = "least {:.2f}, median {:.2f}, greatest {:.2f}".format(*np.quantile(ratios, [0, 0.5, 1]))
    print(f"{label}: {spread}; above 1 in {np.sum(np.greater(ratios, 1))} of {len(ratios)}")


def ratios(outcomes, quantity, top, bottom):
    """Divide `quantity` between all the pairs of cases that differ just as the fields in `top` and `bottom` do."""
    return np.array(
        [
            getattr(outcomes[case._replace(**top)], quantity) / getattr(outcome, quantity)
            for case, outcome in outcomes.items()
            if case._replace(**bottom) == case and case._replace(**top) in outcomes
        ]
    )


def versus(outcomes, top, bottom, quantity="seconds"):
    return ratios(outcomes, quantity, {"method": top}, {"method": bottom})


def growth(outcomes, method, field, quantity="seconds"):
    """Divide a method's `quantity` at the greatest value of `field` by that at the least."""
    values = [getattr(case, field) for case in outcomes]
    return ratios(outcomes, quantity, {field: max(values)}, {"method": method, field: min(values)})


def draw(rows, across, panel_title):
    """Plot each (outcomes, quantity) of `rows` against the field `across`, in a panel for each `panel_title`."""
    figure = Figure(figsize=(12, 2.8 * len(rows) + 0.4), layout="constrained")
    legend = {}
    for panels, (outcomes, quantity) in zip(figure.subplots(len(rows), 3, sharey="row"), rows, strict=True):
        titles = list(dict.fromkeys(panel_title.format(**case._asdict()) for case in outcomes))
        lines, widths = {}, sorted({case.n for case in outcomes})
        for case, outcome in outcomes.items():
            key = titles.index(panel_title.format(**case._asdict())), case.method, case.n
            lines.setdefault(key, []).append((getattr(case, across), getattr(outcome, quantity)))
        for (panel, method, n), points in lines.items():
            x, y = np.transpose(points)
            style = "osv"[widths.index(n)] + ("--" if method in SKETCHES else "-")
            name = f"{method}, n = {n}" if len(widths) > 1 else method
            (legend[name],) = panels[panel].semilogy(x, y, style, color=COLORS[method.removesuffix("-PS")], ms=4)
            panels[panel].set(title=titles[panel], xlabel=LABELS[across])
            if across == "block":
                panels[panel].set_xscale("log", base=2)
        panels[0].set_ylabel(LABELS.get(quantity, quantity))
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=len(legend))
    return figure


def compare_sketches(quick):
    m, n, block = (100, 50, 10) if quick else (2000, 1000, 100)
    runs = dict.fromkeys([*POLYAK, "auto"], 2 if quick else RUNS) | {"RIMGS-PS": 2}
    settings = [(m, n, *kappas, block) for kappas in [(2, 1), (2, 10), (10, 1)]]
    outcomes = measure("Experiment 1: the three sketches", runs, settings)

    figure = Figure(figsize=(12, 3.8), layout="constrained")
    panels = dict(zip(settings, figure.subplots(1, 3, sharey=True), strict=True))
    levels, medians = np.logspace(-1, np.log10(GOAL), 45), {}
    for case, outcome in outcomes.items():
        times = [times_to_reach(levels, trace) for trace in outcome.traces]
        least, low, median, high, greatest = np.quantile(times, [0, 0.25, 0.5, 0.75, 1], axis=0)
        medians.setdefault(case.method, []).extend(median[8::12])  # at 1e-3, 1e-6, 1e-9 and 1e-12
        axes, color = panels[case[1:]], COLORS[case.method.removesuffix("-PS")]
        axes.fill_betweenx(levels, least, greatest, color=color, alpha=0.15, linewidth=0)
        axes.fill_betweenx(levels, low, high, color=color, alpha=0.35, linewidth=0)
        axes.loglog(median, levels, color=color, label=f"{case.method}, {len(times)} runs")
        axes.set(xlabel="time (s)", ylabel="RSE", title=f"{m}×{n}, $κ_A$ = {case.kappa_a}, $κ_B$ = {case.kappa_b}")
        axes.label_outer()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=len(runs))

    for faster, slower in itertools.pairwise(POLYAK):
        claim(f"[1a] time to four accuracies, {slower} / {faster}", np.divide(medians[slower], medians[faster]))
    claim("[1b] time at κ_A = 10 / at 2", np.concatenate([growth(outcomes, name, "kappa_a") for name in POLYAK]))
    claim("[1c] time at κ_B = 10 / at 1", np.concatenate([growth(outcomes, name, "kappa_b") for name in POLYAK]))
    claim("[1+] time, RABK-PS / auto", versus(outcomes, "RABK-PS", "auto"))
    return figure


def times_to_reach(levels, trace):
    """Return the time of the first check that found the RSE below each level, or NaN if none did."""
    below = trace[:, 1] < levels[:, None]
    return np.where(below.any(axis=1), trace[below.argmax(axis=1), 0], np.nan)


def vary_block_size(quick):
    m, runs = (8, 1) if quick else (512, RUNS)
    problems = [(m, n, *kappas) for kappas in [(2, 10), (10, 10), (10, 2)] for n in (m // 4, m // 2, m)]
    blocks = [2**power for power in range(m.bit_length())]
    settings = [(*sizes, block) for sizes in problems for block in blocks]
    outcomes = measure("Experiment 2: block sizes", {"RABK-PS": runs}, settings)
    default = measure("The default method, which has no ℓ to set", {"auto": runs}, [(*sizes, 0) for sizes in problems])

    seconds, passes = np.reshape([outcome[:3:2] for outcome in outcomes.values()], (-1, len(blocks), 2)).T
    claim("[2a] time at ℓ = 1 / at the best ℓ", seconds[0] / seconds.min(axis=0))
    claim("[2b] passes at 2ℓ / at ℓ", (passes[1:] / passes[:-1]).ravel())
    claim("[2c] time at ℓ = m / at the best ℓ", seconds[-1] / seconds.min(axis=0))
    print(f"[2c] the best ℓ of each problem: {[blocks[best] for best in seconds.argmin(axis=0)]}")
    claim("[2+] time at the best ℓ / auto", seconds.min(axis=0) / [outcome.seconds for outcome in default.values()])
    level_lines = {case._replace(block=block): outcome for case, outcome in default.items() for block in (1, m)}
    rows = [(outcomes, "passes"), (outcomes | level_lines, "seconds")]
    return draw(rows, "block", "m = {m}, $κ_A$ = {kappa_a}, $κ_B$ = {kappa_b}")


def vary_conditioning(quick):
    def settings(m, n, block):
        kappas = itertools.product((1, 5, 10), (2, 10) if quick else (2, 6, 10))
        return [(m, n, kappa_a, kappa_b, block) for kappa_b, kappa_a in kappas]

    runs = dict.fromkeys(["RABK", "RABK-PS", "auto"], 1 if quick else RUNS)
    full = measure("Experiment 3: κ_A", runs, settings(40, 20, 10) if quick else settings(2000, 1000, 100))
    # A Gaussian sketch reads all of A at each step, and the constant step needs a spectral norm for each new sketch.
    runs = dict.fromkeys([*SKETCHES, *POLYAK, "auto"], 1 if quick else RUNS)
    runs |= dict.fromkeys(["RIMUS", "RIMGS", "RIMGS-PS"], 1 if quick else 2)
    small = measure("All sketches, cut in size", runs, settings(16, 6, 4) if quick else settings(400, 200, 20))

    for size, outcomes, names in (("full", full, ["RABK"]), ("cut", small, SKETCHES)):
        for name in names:
            polyak = f"{name}-PS"
            claim(f"[3a] {size} size, steps, {name} / {polyak}", versus(outcomes, name, polyak, "steps"))
            claim(f"[3b] {size} size, steps at κ_A = 10 / at 2, {polyak}", growth(outcomes, polyak, "kappa_a", "steps"))
            claim(f"[3c] {size} size, time, {name} / {polyak}", versus(outcomes, name, polyak))
            for method in (name, polyak):
                claim(f"[3d] {size} size, time at κ_A = 10 / at 2, {method}", growth(outcomes, method, "kappa_a"))
    for other, name in itertools.product(["RIMUS", "RIMUS-PS", "RIMGS", "RIMGS-PS"], ["RABK", "RABK-PS"]):
        claim(f"[3e] cut size, time, {other} / {name}", versus(small, other, name))
    claim("[3+] full size, time, RABK-PS / auto", versus(full, "RABK-PS", "auto"))
    rows = [(outcomes, quantity) for outcomes in (full, small) for quantity in ("steps", "seconds")]
    return draw(rows, "kappa_a", "{m}×{n}, ℓ = {block}, $κ_B$ = {kappa_b}")


def compare_rivals(quick):
    def settings(n, block):
        return [
            (n * quarters // 4, n, *kappas, block) for kappas in [(6, 2), (6, 10), (4, 4)] for quarters in (4, 5, 6)
        ]

    runs = dict.fromkeys(["MAP", "RABK", "RABK-PS", "auto"], 1 if quick else RUNS)
    runs["MAP"] = min(runs["MAP"], 2)  # it draws nothing at random, so more runs would only repeat the first
    full = measure("Experiment 4: other methods", runs, settings(40, 10) if quick else settings(1000, 100))
    small = measure("With SLA, cut in size", {"SLA": 1} | runs, settings(12, 4) if quick else settings(300, 30))

    for method in ("MAP", "RABK", "RABK-PS"):
        claim(f"[4a] cut size, time, SLA / {method}", versus(small, "SLA", method))
    for method in ("MAP", "RABK"):
        claim(f"[4b] full size, time, {method} / RABK-PS", versus(full, method, "RABK-PS"))
    for method in ("MAP", "RABK", "RABK-PS"):
        claim(f"[4c] full size, time at m = 1.5n / at n, {method}", growth(full, method, "m"))
    claim("[4c] cut size, time at m = 1.5n / at n, SLA", growth(small, "SLA", "m"))
    claim("[4+] full size, time, RABK-PS / auto", versus(full, "RABK-PS", "auto"))
    return draw([(full, "seconds"), (small, "seconds")], "m", "n = {n}, $κ_A$ = {kappa_a}, $κ_B$ = {kappa_b}")


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes and few runs, to check that it all works")
    parser.add_argument("--out", type=Path, default=Path(), metavar="DIR", help="where paper-1.png … paper-4.png go")
    arguments = parser.parse_args(argv)
    arguments.out.mkdir(parents=True, exist_ok=True)
    for method in [*SKETCHES, *POLYAK, "MAP", "SLA", "auto"]:
        run_once(Case(method, 40, 20, 2, 1, 10), seed=0)  # keeps imports out of the timings
    for number, experiment in enumerate([compare_sketches, vary_block_size, vary_conditioning, compare_rivals], 1):
        start = time.perf_counter()
        experiment(arguments.quick).savefig(arguments.out / f"paper-{number}.png")
        print(f"Experiment {number} took {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main()
