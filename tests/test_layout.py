"""The layers of the package, read from its imports, and what was stored with a release."""

import ast
import dataclasses
import graphlib
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np

import gave_xp as gx

ROOT = Path(gx.__file__).parent
# From the top down. A part may import from its own layer's parts that are named after it, and from any lower one.
LAYERS = [
    "__main__", "_cli", "__init__", "io", "gallery", "theory", "distributed", "_api", "_driver", "_policy", "methods",
    "_derivatives", "_result", "_search", "_problems", "_verify", "_linear", "_kernels", "_operators", "_bounds",
    "_batch", "_backends", "_clock", "_warn", "_tuning", "_types",
]  # fmt: skip


def module_at(parts):
    """The file of a module or a package, relative to the root; None if it is only a name within one."""
    for path in (ROOT.joinpath(*parts, "__init__.py"), ROOT.joinpath(*parts).with_suffix(".py")):
        if path.is_relative_to(ROOT) and path.exists():
            return path.relative_to(ROOT)
    return None


def imports(path):
    """The package's own files and the outside modules that a file imports, inside functions too."""
    own, outside = set(), set()
    for node in ast.walk(ast.parse((ROOT / path).read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            outside |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            outside |= {f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            base = [*path.parts[: len(path.parts) - node.level], *filter(None, (node.module or "").split("."))]
            own |= {module_at([*base, alias.name]) or module_at(base) for alias in node.names}
    return own - {path}, outside


IMPORTS = {path.relative_to(ROOT): imports(path.relative_to(ROOT)) for path in ROOT.rglob("*.py")}


def layer(path):
    return LAYERS.index(path.parts[0].removesuffix(".py"))


def users_of(*modules):
    return {
        path.as_posix()
        for path, (_, outside) in IMPORTS.items()
        if any(f"{name}.".startswith(f"{module}.") for name in outside for module in modules)
    }


def test_imports_run_downward():
    upward = [(path, other) for path, (own, _) in IMPORTS.items() for other in own if layer(other) < layer(path)]
    assert upward == []


def test_there_is_no_cycle():
    order = graphlib.TopologicalSorter({path: own for path, (own, _) in IMPORTS.items()}).static_order()
    assert len(list(order)) == len(IMPORTS)


def test_only_the_backends_name_torch_and_cupy():
    assert {path.partition("/")[0] for path in users_of("torch", "cupy", "cupyx")} == {"_backends"}


def test_one_file_uses_numbas_low_level_interface():
    assert users_of("numba.core", "llvmlite.ir") == {"_kernels/cpu/intrinsics.py"}


def test_methods_name_no_compiled_loop():
    named = {other for path, (own, _) in IMPORTS.items() if path.parts[0] == "methods" for other in own}
    assert not [other for other in named if other.parts[:2] in (("_kernels", "cpu"), ("_kernels", "cuda"))]


def test_results_that_the_first_release_pickled_still_load():
    equation, lcp, fit = pickle.loads((Path(__file__).parent / "released" / "results-0.1.0.pickle").read_bytes())
    assert [type(result) for result in (equation, lcp, fit)] == [gx.Result, gx.LCPResult, gx.RegressionResult]
    np.testing.assert_allclose(equation.x, [-2, 3])
    np.testing.assert_allclose(lcp.w, [[0, 3], [3, 0]])
    assert (fit.status, fit.optimality, fit.history[0].method) == (gx.Status.CONVERGED, 0, "start")
    assert (
        vars(fit).keys() == {field.name for field in dataclasses.fields(fit)} == vars(gx.nnls(np.eye(1), [1.0])).keys()
    )
    assert "success: 2 of 2" in repr(lcp)


def test_importing_loads_nothing_that_only_some_solves_need():
    program = "import sys, gave_xp; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert "gave_xp.methods" in loaded
    assert not {"scipy", "numba", "numpy.random", "gave_xp._search", "gave_xp._kernels.cuda"} & set(loaded)
