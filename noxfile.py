"""`nox` tests every backend and checks style and types. `nox -s bench` and `nox -s cuda` run only when named."""

import argparse
import ctypes
import sys
from pathlib import Path

import nox

nox.needs_version = ">=2025.2.9"
nox.options.default_venv_backend = "venv"

PROJECT = nox.project.load_toml("pyproject.toml")
TORCH = "torch==2.13.0"
KERNEL_TESTS = [f"tests/kernels/test_cuda_{topic}.py" for topic in ("build", "kernels", "routes")]
# NVRTC, nvcc and the driver's header. NVIDIA has no build for macOS, where their tests skip.
CUDA_COMPILERS = [
    f"{package}; sys_platform != 'darwin'" for package in ("cuda-toolkit[cudart,nvcc,nvrtc]==13.0.*", "cuda-pathfinder")
]
# Each pytest worker has a core. OMP_NUM_THREADS is left alone, since it would also limit the threads under test.
ONE_BLAS_THREAD = {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


def cuda_version() -> int | None:
    """The newest major version of CUDA that the driver supports, or None without a driver and a device."""
    try:
        driver = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return None
    count, version = ctypes.c_int(), ctypes.c_int()
    if driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count)) or not count.value:
        return None
    driver.cuDriverGetVersion(ctypes.byref(version))
    return version.value // 1000


def requirements(backend: str) -> list[str]:
    if backend != "cupy":
        return {"torch": [TORCH], "strict": ["array-api-strict>=2.6"]}.get(backend, [])
    if (version := cuda_version()) is None:
        return ["cupy-cuda13x"]
    # The extra brings cuBLAS and the rest, so that a driver is all that the machine needs.
    return [f"cupy-cuda{12 if version < 13 else 13}x[ctk]>=14"]


def install(session: nox.Session, groups: list[str], *packages: str) -> None:
    # Editable, so that all sessions share one cache of compiled kernels.
    session.install("-e", ".", *nox.project.dependency_groups(PROJECT, *groups), *packages)


def run_tests(session: nox.Session, backend: str, *arguments: str, **variables: str) -> None:
    workers = "2" if backend in ("torch", "cupy") and cuda_version() else "auto"  # each holds a context on the GPU
    parallel = "-n", workers, "--maxprocesses=8", "--dist=loadgroup"
    session.run("pytest", f"--backend={backend}", *parallel, *arguments, env=ONE_BLAS_THREAD | variables)


@nox.session
def numpy(session: nox.Session) -> None:
    """The tests on NumPy, those that need no backend, and the examples in docstrings."""
    install(session, ["test"], "jax", "dask[array,distributed]", "xarray", *PROJECT["build-system"]["requires"])
    examples = [str(path) for path in sorted(Path("gave_xp").rglob("*.py")) if b">>> " in path.read_bytes()]
    others = [f"--ignore={path}" for path in KERNEL_TESTS]
    run_tests(session, "numpy", *(session.posargs or ["--doctest-modules", "tests", *examples, *others]))


@nox.session
def torch(session: nox.Session) -> None:
    """The tests on torch's CPU, and on CUDA if there is a device."""
    install(session, ["test"], *requirements("torch"))
    run_tests(session, "torch", *session.posargs)


@nox.session
def strict(session: nox.Session) -> None:
    """The tests on array-api-strict's second device and on its float32-only one."""
    install(session, ["test"], *requirements("strict"))
    run_tests(session, "strict", *session.posargs)


@nox.session
def cupy(session: nox.Session) -> None:
    """The tests on CuPy. Without a device, only the names and signatures in use are checked."""
    install(session, ["test"], *requirements("cupy"))
    run_tests(session, "cupy", *session.posargs)


@nox.session
def kernels(session: nox.Session) -> None:
    """The CUDA kernels, with no device: compiled for each architecture, and run on host threads."""
    install(session, [], "pytest>=8", "pytest-xdist", "hypothesis", *CUDA_COMPILERS)
    run_tests(session, "numpy", *(session.posargs or KERNEL_TESTS))


@nox.session
def bounds(session: nox.Session) -> None:
    """The compiled CPU loops, with every index checked."""
    install(session, [], "pytest>=8", "pytest-xdist", "hypothesis", "threadpoolctl")
    tests = [str(path) for path in sorted(Path("tests/kernels").glob("test_kernel_*.py"))]
    tests += [f"tests/methods/test_{topic}.py" for topic in ("fused", "interior", "meshes")]
    run_tests(session, "numpy", *(session.posargs or tests), NUMBA_BOUNDSCHECK="1")


@nox.session
def lint(session: nox.Session) -> None:
    """Style and formatting."""
    session.install("ruff~=0.17.8")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")


@nox.session
def types(session: nox.Session) -> None:
    """Type annotations of the library."""
    install(session, [], "mypy~=2.5.0")
    session.run("mypy")


@nox.session(default=False)
def bench(session: nox.Session) -> None:
    """The benchmarks. Their options follow `--`, as in `nox -s bench -- --quick --backend torch`."""
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--backend", default="numpy")
    backend = parser.parse_known_args(session.posargs)[0].backend
    install(session, ["bench"], *requirements(backend), TORCH, "moreau")
    session.run("python", "-m", "benchmarks", *session.posargs)


@nox.session(default=False)
@nox.parametrize("backend", ["cupy", "torch"], ids=["cupy", "torch"])
def cuda(session: nox.Session, backend: str) -> None:
    """The tests and the benchmarks on a CUDA device, which must exist. Options after `--` go to the benchmarks.

    The contest against torch loops is the section `device`, which the torch half runs.
    """
    if cuda_version() is None:
        session.error("no CUDA device: the NVIDIA driver is missing, or finds none")
    install(session, ["test", "bench"], *requirements(backend))
    session.run("gave-xp", "check", "--backend", backend, "--device", "cuda")
    run_tests(session, backend, "--require-cuda")
    session.run("python", "-m", "benchmarks", "--backend", backend, "--device", "cuda", *session.posargs)
