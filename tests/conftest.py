"""One `xp` fixture runs each test on the backend that ``--backend`` names."""

import dataclasses
import importlib
from typing import Any

import cupy_stand_in
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings

from gave_xp import _backends

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=12,
    database=None,
    phases=[Phase.explicit, Phase.generate],  # the examples are seeds and sizes, which shrinking makes no clearer
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
collect_ignore = ["two_ranks.py", "cupy_stand_in"]  # the search for doctests would import them, and torch and CuPy


def pytest_addoption(parser):
    parser.addoption("--backend", default="numpy", choices=["numpy", "torch", "strict", "cupy"])
    parser.addoption("--require-cuda", action="store_true", help="fail, rather than skip, without a CUDA device")
    parser.addoption("--stand-in", action="store_true", help="with --backend=cupy, run on a stand-in over NumPy")


def cuda_devices(backend):
    return [name for name in _backends.devices(backend) if name != "cpu"] if backend in ("torch", "cupy") else []


def pytest_configure(config):
    backend = config.getoption("backend")
    if config.getoption("stand_in") and (backend != "cupy" or config.getoption("require_cuda")):
        raise pytest.UsageError("--stand-in needs --backend=cupy, and is no CUDA device")
    if config.getoption("require_cuda") and not cuda_devices(backend):
        raise pytest.UsageError(f"--require-cuda: {backend} finds no CUDA device")


def pytest_collection_modifyitems(config, items):
    """A session runs the tests that take `xp` and those marked for its own library. The rest are NumPy's."""
    backend = config.getoption("backend")

    def belongs(item):
        marked = [name for name in ("torch", "cupy", "strict") if item.get_closest_marker(name)]
        if config.getoption("stand_in"):
            return not marked and "xp" in item.fixturenames
        return backend in marked if marked else "xp" in item.fixturenames or backend == "numpy"

    config.hook.pytest_deselected(items=[item for item in items if not belongs(item)])
    items[:] = filter(belongs, items)


@dataclasses.dataclass(frozen=True)
class Place:
    """A library and a device. Calling it moves a NumPy array there, in the widest float that the device has."""

    name: str
    module: Any
    device: Any = None
    bits: int = 64

    @property
    def rtol(self):
        return 1e-8 if self.bits == 64 else 1e-5

    @property
    def is_host(self):
        return self.name == "numpy" or (self.name, self.device) == ("torch", "cpu")

    def __call__(self, array, dtype=None):
        array = np.array(array, dtype=dtype or f"float{self.bits}")
        if self.name == "numpy":
            array.flags.writeable = False
            return array
        return self.module.asarray(array) if self.name == "cupy" else self.module.asarray(array, device=self.device)


def pytest_generate_tests(metafunc):
    if "xp" in metafunc.fixturenames:
        backend = metafunc.config.getoption("backend")
        devices = {"numpy": ["cpu"], "torch": ["cpu", "cuda"], "cupy": ["cuda"], "strict": ["device1", "no_float64"]}
        if metafunc.config.getoption("stand_in"):
            devices["cupy"] = ["stand-in"]
        metafunc.parametrize("xp", devices[backend], indirect=True, scope="session")


@pytest.fixture(scope="session")
def stand_in():
    with cupy_stand_in.installed() as module:
        yield module


@pytest.fixture(scope="session")
def xp(request):
    backend, device = request.config.getoption("backend"), request.param
    if device == "stand-in":
        return Place(backend, request.getfixturevalue("stand_in"), "cuda")
    module = importlib.import_module("array_api_strict" if backend == "strict" else backend)
    if backend == "strict":
        return Place(backend, module, module.Device(device), 32 if device == "no_float64" else 64)
    if device == "cuda" and not cuda_devices(backend):
        pytest.skip(f"{backend} finds no CUDA device")
    return Place(backend, module, device)
