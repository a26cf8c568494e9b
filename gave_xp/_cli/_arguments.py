"""The commands and their options."""

import argparse
import re
from collections.abc import Callable, Sequence

import gave_xp as gx

from .._backends import BACKENDS
from . import _check, _solve

_EXIT_STATUS = "Exit status: 0 if solved, 1 if not, 2 for bad input."
_EXAMPLES = f"""examples:
  gave-xp solve problem.mat -o x.csv
  gave-xp solve --A A.mtx --B 1 --b b.txt --json
  gave-xp solve --M M.csv --q q.csv --lower -1 --upper 1
  gave-xp solve --L data.mat:X --c data.mat:y --lam 0.1 --mu 10
  gave-xp solve --L spectra.csv --c pixels.npy --total 1 --nan-policy omit
  gave-xp solve --P P.mtx --q q.txt --G G.mtx --h h.txt --lb 0

{_EXIT_STATUS}"""


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parse the arguments. The command's function is the result's ``run``."""
    parser = argparse.ArgumentParser(
        prog="gave-xp",
        description="Solve Ax - B|x| = b, linear complementarity problems, non-negative least squares and QPs.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"gave-xp {_version()}")
    commands = parser.add_subparsers(title="commands", metavar="{demo,solve,check}", required=True)

    def command(
        name: str, run: Callable[[argparse.Namespace], int], summary: str, epilog: str
    ) -> argparse.ArgumentParser:
        subparser = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=epilog,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        subparser.set_defaults(run=run)
        return subparser

    demo = command("demo", _solve.demo, "solve a generated problem and show the result", _EXIT_STATUS)
    _add_solver_options(demo)
    _add_output_options(demo, has_w=False)

    solve = command("solve", _solve.solve, "solve a problem from files", _EXAMPLES)
    _add_input_options(solve)
    _add_text_options(solve)
    _add_solver_options(solve)
    _add_output_options(solve, has_w=True)

    check = command(
        "check",
        _check.check,
        "solve known problems on each backend and device, and compare with NumPy and with unfused code",
        "Exit status: 0 if all pass, 1 if any fails, 2 if the backend or device is missing.",
    )
    check.add_argument("--backend", choices=BACKENDS, help="check only this backend (default: all that are installed)")
    check.add_argument("--device", help="check only this device, such as cuda:0 (default: all that are found)")
    check.add_argument(
        "--json", action="store_true", help="use large problems, and print versions, devices and times as JSON"
    )

    return parser.parse_args(_attach_negative_numbers(argv))


def _add_input_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", nargs="?", help=".mat or .npz file holding A, B, b; or M, q; or L, c; or P, q; and any optional parts"
    )
    group = parser.add_argument_group(
        "one file for each part", "Matrix Market, .npy, delimited text, .mat or .npz. FILE:NAME picks a variable."
    )
    group.add_argument("--A", metavar="FILE", help="A in Ax - B|x| = b, or in a program's Ax = b")
    group.add_argument("--B", metavar="FILE|NUMBER", type=_number_or_path, help="B: a matrix, a diagonal or a number")
    group.add_argument("--b", metavar="FILE", help="the right-hand side")
    group.add_argument("--M", metavar="FILE", help="M in the complementarity problem with w = Mx + q")
    group.add_argument("--q", metavar="FILE", help="q in that problem, or in a program")
    group.add_argument("--lower", metavar="FILE|NUMBER", type=_number_or_path, help="bounds on x (default: 0)")
    group.add_argument("--upper", metavar="FILE|NUMBER", type=_number_or_path, help="bounds on x (default: inf)")
    group.add_argument("--L", metavar="FILE", help="L in: minimise ||Lx - c|| over x between its bounds")
    group.add_argument("--c", metavar="FILE", help="c in that problem")
    group.add_argument("--weights", metavar="FILE", help="for NNLS: the weight of each squared residual")
    for option, meaning in (("l1", "the penalty on sum(x)"), ("l2", "the penalty on ||x||^2/2"), ("total", "sum(x)")):
        group.add_argument(f"--{option}", metavar="FILE|NUMBER", type=_number_or_path, help=f"for NNLS: {meaning}")
    group.add_argument(
        "--nan-policy", choices=("raise", "omit"), default="raise", help="for NNLS: omit leaves out the NaNs of c"
    )
    group.add_argument("--lam", metavar="FILE|NUMBER", type=_number_or_path, help="for ridge: the penalty on x > 0")
    group.add_argument("--mu", metavar="FILE|NUMBER", type=_number_or_path, help="for ridge: the penalty on x < 0")
    group.add_argument("--P", metavar="FILE", help="P in the program: minimise x'Px/2 + q'x")
    group.add_argument("--G", metavar="FILE", help="G in its constraints h_lower <= Gx <= h")
    for option, meaning in (
        ("h", "upper limits on Gx"),
        ("h-lower", "lower limits on Gx"),
        ("lb", "lower bounds on its x"),
        ("ub", "upper bounds on its x"),
    ):
        group.add_argument(
            f"--{option}", metavar="FILE|NUMBER", type=_number_or_path, help=f"{meaning} (default: none)"
        )
    group.add_argument("--x0", metavar="FILE", help="the starting point, for any problem")


def _add_text_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("delimited text", "Each is detected by default, and holds for every text part.")
    group.add_argument("--decimal", metavar="MARK", choices=(".", ","), help="the decimal mark, '.' or ','")
    group.add_argument("--header", action=argparse.BooleanOptionalAction, help="whether a line names the columns")
    group.add_argument(
        "--row-labels", action=argparse.BooleanOptionalAction, help="whether the first column labels the rows"
    )


def _add_solver_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("solver")
    group.add_argument("--method", default="auto", help="such as rabk-ps, accelerated or newton (default: auto)")
    group.add_argument("--rtol", type=float, help="relative tolerance (default: 1e-8, or 1e-5 in single precision)")
    group.add_argument("--atol", type=float, default=0.0, help="absolute tolerance (default: 0)")
    group.add_argument("--maxiter", type=_count, help="the most steps to take")
    group.add_argument("--time-limit", type=float, metavar="SECONDS", help="end at the next check after this time")
    group.add_argument("--seed", type=_count, help="seed of the random numbers, for a run that can be repeated")
    group.add_argument("--backend", choices=BACKENDS, help="array library (default: numpy)")
    group.add_argument("--device", help="such as cpu or cuda:0")


def _add_output_options(parser: argparse.ArgumentParser, has_w: bool) -> None:
    group = parser.add_argument_group("output")
    group.add_argument("-o", "--output", metavar="FILE", help="write x to a .npy, .mat or .csv file")
    if has_w:
        group.add_argument("--w-output", metavar="FILE", help="write w = Mx + q to such a file")
        group.add_argument("--multipliers", metavar="FILE", help="write a program's z, y and z_box to .npz or .mat")
    else:
        parser.set_defaults(w_output=None, multipliers=None)
    group.add_argument("--json", action="store_true", help="print the summary as JSON, alone on standard output")
    group.add_argument("--plot", metavar="FILE", help="draw the convergence history to a .png, .pdf or .svg file")


def _number_or_path(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _count(text: str) -> int:
    if text.isdecimal():
        return int(text)
    if re.fullmatch(r"\d+[eE]\+?\d{1,2}", text):  # such as 1e6
        return int(float(text))
    raise argparse.ArgumentTypeError(f"expected a whole number that is not negative, got {text!r}")


def _attach_negative_numbers(argv: Sequence[str]) -> list[str]:
    """Turn ``--lower -inf`` into ``--lower=-inf``, since argparse takes -inf and -1e3 for options."""
    words: list[str] = []
    for word in argv:
        follows_option = words and re.fullmatch(r"--\w+|--h-lower", words[-1])
        is_negative_number = word.startswith("-") and isinstance(_number_or_path(word), float)
        if follows_option and is_negative_number:
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def _version() -> str:
    try:
        return gx.__version__
    except ImportError:  # a checkout that was never installed has no metadata
        return "(unknown version)"
