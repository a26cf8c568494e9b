"""Every CuPy name and call in the source, against the real package. It imports without a driver; nothing is run."""

import ast
import functools
import importlib
import inspect
from pathlib import Path

import pytest

import gave_xp as gx
from gave_xp._cli import main

pytestmark = pytest.mark.cupy
cupy = pytest.importorskip("cupy")
cuda = pytest.importorskip("gave_xp._backends.cuda")
sparse = importlib.import_module("cupyx.scipy.sparse")

importlib.import_module("cupy_stand_in.modules").import_real("cupyx.scipy.linalg")

ROOTS = {"cupy": cupy, "cupyx": importlib.import_module("cupyx"), "xp": cuda.xp}
# Their `xp` is torch's, or has the attribute only for another library.
OTHER_LIBRARIES = {"pytorch.py", "autograd.py", "host.py"}
no_device = pytest.mark.skipif(bool(cuda.devices()), reason="there is a device")


def dotted(node):
    """The names of ``a.b.c`` from the last of `ROOTS` on, or None."""
    names = []
    while isinstance(node, ast.Attribute) and node.attr not in ROOTS:
        node, names = node.value, [node.attr, *names]
    root = getattr(node, "attr", None) or getattr(node, "id", None)
    return (root, *names) if root in ROOTS and names else None


def nodes():
    for path in sorted(Path(gx.__file__).parent.rglob("*.py")):
        if path.name not in OTHER_LIBRARIES:
            yield from ast.walk(ast.parse(path.read_text(encoding="utf-8")))


NAMES = sorted({names for node in nodes() if (names := dotted(node))} - {("xp", "__name__")})
CALLS = sorted(
    {
        (names, sum(not isinstance(arg, ast.Starred) for arg in node.args), tuple(key.arg for key in node.keywords))
        for node in nodes()
        if isinstance(node, ast.Call) and (names := dotted(node.func))
    }
)


def find(names):
    return functools.reduce(getattr, names[1:], ROOTS[names[0]])


def test_the_scan_sees_the_source():
    assert {("cupy", "linalg", "solve"), ("xp", "linalg", "svd"), ("cupyx", "errstate")} <= set(NAMES)


@pytest.mark.parametrize("names", NAMES, ids=".".join)
def test_the_name_exists(names):
    assert find(names) is not None


@pytest.mark.parametrize(("names", "positional", "keywords"), CALLS, ids=str)
def test_the_call_fits_the_signature(names, positional, keywords):
    function = inspect.unwrap(find(names))
    if isinstance(function, cupy.ufunc):
        assert (positional, keywords) in ((function.nin, ()), (0, ()))
    elif not inspect.isbuiltin(function) and (not isinstance(function, type) or inspect.isfunction(function.__init__)):
        inspect.signature(function).bind_partial(*range(positional), **dict.fromkeys(keywords))
    else:  # compiled code states its signature in its docstring
        assert all(keyword in function.__doc__ for keyword in keywords)


@pytest.mark.parametrize(
    ("kind", "attributes"),
    [(cupy.ndarray, "T mT device flags strides nbytes itemsize size ndim dtype copy reshape set"),
     (cupy.ndarray, "__dlpack__ __matmul__ __abs__ __invert__"), (cupy.cuda.Stream.null, "ptr"),
     (cupy.cuda.Device, "id mem_info __enter__"), (cupy.cuda.MemoryPool, "free_bytes used_bytes get_limit"),
     (sparse.csr_matrix, "tocsr toarray copy sum_duplicates has_canonical_format T ndim __matmul__"),
     (sparse.coo_matrix, "tocsr"), (sparse.csc_matrix, "tocsr __matmul__")],
)  # fmt: skip
def test_the_attributes_of_its_objects(kind, attributes):
    assert [name for name in attributes.split() if not hasattr(kind, name)] == []


def test_the_methods_that_the_scan_cannot_follow():
    inspect.signature(cupy.random.Generator.standard_normal).bind(None, size=(1,), dtype="float32")
    assert sparse.csr_matrix.has_canonical_format.fset


@no_device
@pytest.mark.parametrize("device", [None, "cuda:0", 1])
def test_asking_for_cuda_without_a_driver_is_one_clear_error(device):
    with pytest.raises(RuntimeError, match="needs a CUDA device, and CuPy finds none") as caught:
        gx.solve([[2]], 1, [1], backend="cupy", device=device)
    assert caught.value.__context__ is None


@no_device
def test_the_check_command_says_so_too(capsys):
    assert main(["check", "--backend", "cupy"]) == 2
    assert "no usable device" in capsys.readouterr().err
