"""Time gave_xp beside its peers, verify every answer, and print Markdown tables.

The exit status is 1 if gave_xp claimed success for a wrong answer. A missed speed target does not change it.
"""

import argparse
import sys
from pathlib import Path

from . import (
    applications,
    bandwidth,
    beyond_memory,
    device,
    first_call,
    jobs,
    machine,
    programs,
    reading,
    resources,
    robustness,
    specialists,
    speed,
)
from .harness import OURS, Bench, Skip
from .tables import Table

SECTIONS = {
    section.__name__.replace("_", "-"): section
    for section in (
        specialists.specialists,
        jobs.jobs,
        device.device,
        speed.dense,
        bandwidth.bandwidth,
        speed.batch,
        speed.right_hand_sides,
        speed.sparse,
        applications.bounded,
        applications.contact,
        applications.degenerate,
        programs.programs,
        resources.scaling,
        resources.growth,
        first_call.first_call,
        reading.reading,
        robustness.families,
        robustness.real,
        beyond_memory.streaming,
        beyond_memory.sharded,
    )
}


def parse(argv):
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog="sections:\n" + "\n".join(f"  {name:18}{section.__doc__}" for name, section in SECTIONS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help="all of them by default")
    parser.add_argument("--quick", action="store_true", help="small sizes and single runs, to check that it all works")
    parser.add_argument("--backend", choices=["numpy", "torch", "cupy"], default="numpy")
    parser.add_argument("--device", metavar="D", help="such as cpu, cuda or cuda:1")
    parser.add_argument("--data", type=Path, metavar="DIR", help="the folder that holds contact/, lcp/ and the rest")
    parser.add_argument("--out", type=Path, metavar="DIR", help="where results.md and performance.png go")
    parser.add_argument("--seed", type=int, default=0, metavar="N")
    parser.add_argument("--work", default="", metavar="TEXT", help="only the contests' rows that name this")
    options = parser.parse_args(argv)
    if unknown := [name for name in options.sections if name not in SECTIONS]:
        parser.error(f"no section is called {unknown[0]!r}; choose from {', '.join(SECTIONS)}")
    if options.data and not options.data.is_dir():
        parser.error(f"--data: {options.data} is not a folder")
    if options.backend == "numpy" and options.device not in (None, "cpu"):
        parser.error(f"--device {options.device} needs --backend torch or cupy")
    try:
        bench = Bench(options.quick, options.backend, options.device, options.data, options.seed, options.work)
    except (ImportError, RuntimeError, ValueError) as error:
        parser.error(f"--backend {options.backend}: {error}")
    return options, bench


def tally(outcomes):
    table = Table(
        "Verification",
        "A false success is an answer that its solver reported as right, and that failed the benchmark's check. "
        "The unsolved include any runs on problems that have no solution, or that a named method does not suit.",
        ("Solver", "Answers checked", "Solved", "False successes"),
    )
    for solver in dict.fromkeys(outcome.solver for outcome in outcomes):
        counts = [(each.total, each.solved, each.false_claims) for each in outcomes if each.solver == solver]
        table.add(solver, *(f"{sum(column):,}" for column in zip(*counts, strict=True)))
    return table


def report(bench, names):
    """Yield each table, or the reason for a skip, as soon as it is ready."""
    yield machine.describe(bench)
    for name in names:
        try:
            yield from SECTIONS[name](bench)
        except Skip as reason:
            yield f"Skipped `{name}`: {reason}."
    yield tally(bench.outcomes)


def main(argv=None):
    options, bench = parse(argv)
    if options.out:
        options.out.mkdir(parents=True, exist_ok=True)
    parts = []
    for part in report(bench, options.sections or SECTIONS):
        print(part, end="\n\n", flush=True)
        parts.append(part)
        if options.out:
            (options.out / "results.md").write_text("\n\n".join(map(str, parts)) + "\n", encoding="utf-8")
    compared = [part for part in parts if isinstance(part, Table) and part.speedups]
    if options.out and compared:
        from . import plot

        plot.draw(compared).savefig(options.out / "performance.png", dpi=110)
    return int(any(outcome.false_claims for outcome in bench.outcomes if outcome.solver == OURS))


if __name__ == "__main__":
    sys.exit(main())
