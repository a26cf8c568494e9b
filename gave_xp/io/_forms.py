"""The kinds of problem that files can hold, and how to tell which one a file's variables make up."""

from collections.abc import Collection
from typing import NamedTuple

from ._contents import Contents


class Form(NamedTuple):
    """A kind of problem, by the names of its parts."""

    required: tuple[str, ...]
    optional: tuple[str, ...] = ()

    @property
    def roles(self) -> tuple[str, ...]:
        return self.required + self.optional


BOUNDS = ("lower", "upper")
PENALTIES = ("lam", "mu")
FIT_TERMS = ("weights", "l1", "l2", "total")  # of NNLS
START = "x0"  # any problem may be given one, but it is never picked up from a file unasked

EQUATION = Form(("A", "B", "b"))
LCP = Form(("M", "q"), BOUNDS)
REGRESSION = Form(("L", "c"), PENALTIES + BOUNDS + FIT_TERMS)
PROGRAM_MATRICES = ("P", "G", "A")  # a program needs one of them at least
LIMITS = ("h", "h_lower", "lb", "ub")
PROGRAM = Form(("q",), (*PROGRAM_MATRICES, "b", *LIMITS))
FORMS = (EQUATION, LCP, REGRESSION, PROGRAM)

MATRICES = ("P", "G", "A", "M", "L")
MAY_BE_NUMBERS = ("B", *BOUNDS, *PENALTIES, "l1", "l2", "total", *LIMITS)

EXPECTED = "expected A, B and b, or M and q, or L and c, or P and q"

# Passing over a part that goes by one of these names would quietly solve another problem.
_OTHER_NAMES = {
    "lower": {"lb", "LB", "lo", "l", "xmin", "Lower", "LOWER", "lower_bound"},
    "upper": {"ub", "UB", "hi", "u", "xmax", "Upper", "UPPER", "upper_bound"},
    "lam": {"lambda", "lambda_", "Lambda", "lmbda"},
    "lb": {"lower", "LB", "lo", "xmin", "Lower", "LOWER", "lower_bound"},
    "ub": {"upper", "UB", "hi", "xmax", "Upper", "UPPER", "upper_bound"},
    "P": {"H", "Q"},
}
# In the programs of OSQP and of MATLAB's quadprog, A holds inequalities.
_OTHER_CONVENTIONS = {
    "l": "rename A, l and u to G, h_lower and h",
    "u": "rename A, l and u to G, h_lower and h",
    "Aeq": "rename A and b to G and h, and then Aeq and beq to A and b",
}


class Location(NamedTuple):
    """A problem in a file."""

    prefix: str  # "struct." for the fields of a struct, and empty at the top
    form: Form


def forms_with(given: Collection[str]) -> list[Form]:
    """Return the kinds of problem that have all the given parts."""
    roles = set(given) - {START}
    forms = [form for form in FORMS if roles.issubset(form.roles)]
    if not forms:
        raise ValueError(
            f"{', '.join(given)} do not belong to one problem: expected A, B and b, or M and q with optional bounds, "
            "or L and c with optional bounds, weights, l1, l2 and total, or else lam and mu, "
            "or P and q with optional G, h, h_lower, A, b, lb and ub"
        )
    return forms


def has_enough(form: Form, roles: Collection[str]) -> bool:
    """Tell whether these parts make up a problem of that kind."""
    has_matrix = form != PROGRAM or any(role in roles for role in PROGRAM_MATRICES)
    return has_matrix and all(role in roles for role in form.required)


def is_program(roles: Collection[str]) -> bool:
    """Tell whether the parts of a whole problem are a program's."""
    return "q" in roles and "M" not in roles


def check_regression(roles: Collection[str]) -> None:
    """Refuse parts that make up neither NNLS nor ridge regression."""
    bounds = [role for role in BOUNDS if role in roles]
    penalties = [role for role in PENALTIES if role in roles]
    if bounds and penalties:
        raise ValueError(f"ridge regression takes no bounds, got {' and '.join(bounds)}")
    if penalties and (terms := [role for role in FIT_TERMS if role in roles]):
        raise ValueError(f"ridge regression takes no {' and no '.join(terms)}; leave out lam and mu for NNLS")
    if len(penalties) == 1:
        raise ValueError(f"ridge regression needs both lam and mu (--lam, --mu), got only {penalties[0]}")


def find_variables(contents: Contents, struct: str | None, given: Collection[str]) -> dict[str, str]:
    """Name the variable for each part that is not given. `struct` is where to look, or None for anywhere."""
    names = set(contents.names)
    prefix, form = _locate(contents, struct, given)
    variables = {}
    is_ridge = any(role in given or prefix + role in names for role in PENALTIES)
    for role in form.roles:
        if role in given or (is_ridge and role in FIT_TERMS):
            continue
        strays = sorted(names & {prefix + name for name in _OTHER_NAMES.get(role, ())})
        if prefix + role in names:
            variables[role] = prefix + role
        elif strays:
            kind = {"lam": "a penalty", "P": "the quadratic term"}.get(role, "a bound")
            raise ValueError(f"{strays[0]} may be {kind}; rename it {role} if it is, or else give {role} yourself")
    if form == PROGRAM and "A" in variables and "G" not in (*variables, *given):
        for name, remedy in _OTHER_CONVENTIONS.items():
            if prefix + name in names:
                raise ValueError(f"beside {name}, A may hold inequalities, but here it means Ax = b; {remedy}")
    return variables


def _locate(contents: Contents, struct: str | None, given: Collection[str]) -> Location:
    names = set(contents.names)
    prefixes = sorted({name[: name.rfind(".") + 1] for name in names})
    if struct is not None:
        prefixes = [f"{struct}."]
    candidates = [Location(prefix, form) for prefix in prefixes for form in forms_with(given)]
    complete = [location for location in candidates if _is_complete(location, names, given)]
    # A problem is often saved with the data that it was made from, with a factor L, or with its program.
    ranks = {EQUATION: 0, LCP: 0, REGRESSION: 1, PROGRAM: 2}
    first = min((ranks[location.form] for location in complete), default=0)
    found = [location for location in complete if ranks[location.form] == first]

    if not found:
        place = "" if struct is None else f" in {struct}"
        raise ValueError(f"{EXPECTED}{place}, and it holds {contents.listing()}{_advice(names)}")
    if len(found) > 1:
        problems = "; ".join(", ".join(prefix + role for role in form.required) for prefix, form in found)
        raise ValueError(
            f"it holds more than one problem ({problems}); save one on its own, or pick a struct with FILE:NAME"
        )
    return found[0]


def _is_complete(location: Location, names: set[str], given: Collection[str]) -> bool:
    """Tell whether the file has something of this problem, and all of it that is not given."""
    prefix, form = location
    stored = {role for role in form.roles + BOUNDS if prefix + role in names}
    return bool(stored) and has_enough(form, {*stored, *given})


def _advice(names: set[str]) -> str:
    if names == {""}:
        return "; give a file for each part (--A, --B, --b or --M, --q or --L, --c or --P, --q)"
    fields = {name.rpartition(".")[2] for name in names}
    if {"A", "b"} <= fields:
        return "; for Ax - |x| = b, give B=1 (--B 1), and for NNLS name them (--L FILE:A --c FILE:b)"
    return ""
