"""Place arrays, time solvers, and keep count of their verified answers."""

import dataclasses
import functools
import importlib
import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import gave_xp as gx

OURS = "gave_xp"
PAUSE = 0.2  # seconds for the previous solver's BLAS threads to stop spinning
MOST_RUNS = 200_000  # so that a call of microseconds has its second too: a shared core has long slow spells
ENOUGH_SECONDS = 1  # of repeated runs
LONG_RUN = 5  # seconds; noise matters little to such a run, so it is not repeated


class Skip(Exception):
    """A section cannot run here. The message says why."""


class Answer(NamedTuple):
    """What a peer returns: its point, and whether it claims to have solved the problem.

    For time steps, both are lists. For a layer, x is a tuple of the point and its gradients.
    A peer that claims nothing may return its point alone.
    """

    x: Any
    success: Any


class Outcome(NamedTuple):
    """A timed call on one problem or a batch. `solved` counts the answers that passed the benchmark's own check."""

    solver: str
    seconds: float
    solved: int
    total: int
    false_claims: int

    @property
    def verified(self):
        return self.solved == self.total


@functools.cache
def optional(name):
    """A module that the benchmarks can do without. It is cached, so that a timed peer can ask for it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise Skip(f"needs `pip install {name.partition('.')[0]}`") from error


def name_of(peer):
    """The first line of a peer's docstring names it."""
    return peer.__doc__.splitlines()[0].removesuffix(".")


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def to_host(array):
    """Any backend's array, or a list of them, as one NumPy array. A tuple stays a tuple of them."""
    if isinstance(array, tuple):
        return tuple(map(to_host, array))
    if isinstance(array, list):
        return np.array([to_host(item) for item in array])
    if hasattr(array, "cpu"):
        return array.cpu().numpy()
    if hasattr(array, "get"):
        return array.get()
    return np.asarray(array)


@dataclasses.dataclass
class Bench:
    """The command's options, and the outcomes so far."""

    quick: bool = False
    backend: str = "numpy"
    device: str | None = None
    data: Path | None = None
    seed: int = 0
    work: str = ""  # part of the names of the contests' rows to run
    outcomes: list[Outcome] = dataclasses.field(default_factory=list)

    def __post_init__(self):
        self.device = self.device or ("cuda" if self.backend == "cupy" else "cpu")
        gx.solve([[1]], 0, [1], backend=self.backend, device=self.device)  # names whatever is missing
        if self.backend == "cupy":
            _, _, index = self.device.partition(":")
            self.library.cuda.Device(int(index or 0)).use()

    @functools.cached_property
    def library(self):
        return importlib.import_module(self.backend)

    def fresh(self):
        """The same options with no outcomes, to send to another process."""
        return dataclasses.replace(self, outcomes=[])

    def size(self, full, quick):
        return quick if self.quick else full

    def require_numpy(self):
        if self.backend != "numpy":
            raise Skip("measures the host, so it runs with `--backend numpy` only")

    def put(self, array):
        """Move a NumPy array or a SciPy sparse matrix to the backend and device."""
        if self.backend == "numpy" or np.isscalar(array):
            return array
        if not scipy.sparse.issparse(array):
            if self.backend == "cupy":
                return self.library.asarray(array)
            return self.library.asarray(array, device=self.device)
        array = scipy.sparse.csr_matrix(array)
        if self.backend == "cupy":
            return importlib.import_module("cupyx.scipy.sparse").csr_matrix(array)
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # torch calls its CSR tensors a beta
            parts = map(self.put, (array.indptr, array.indices, array.data))
            return self.library.sparse_csr_tensor(*parts, size=array.shape)

    def clock(self):
        """The time, once the device has finished its work."""
        if self.backend == "cupy":
            self.library.cuda.Device().synchronize()
        elif self.device.startswith("cuda"):
            self.library.cuda.synchronize(self.device)
        return time.perf_counter()

    def pause(self):
        time.sleep(self.size(PAUSE, 0))

    def once(self, call):
        """Return the seconds that a call takes, and its answer."""
        with warnings.catch_warnings(action="ignore", category=gx.ConvergenceWarning):
            start = self.clock()
            answer = call()
            return self.clock() - start, answer

    def best(self, call):
        """Warm up, then repeat for a second, at least twice unless a run is long, and return the fastest run."""
        self.pause()
        self.once(call)
        fastest = self.once(call)
        spent = fastest[0]
        if self.quick or spent > LONG_RUN:
            return fastest
        for _ in range(MOST_RUNS - 1):
            seconds, answer = self.once(call)
            if seconds < fastest[0]:
                fastest = seconds, answer
            spent += seconds
            if spent > ENOUGH_SECONDS:
                break
        return fastest

    def judge(self, solver, seconds, answer, check):
        """Verify an answer with `check`, which maps x to one truth value for each problem, and record the outcome."""
        if not hasattr(answer, "success"):
            answer = Answer(answer, success=False)
        with np.errstate(all="ignore"):
            right = np.asarray(check(to_host(answer.x)))
        right, claimed = np.broadcast_arrays(right, to_host(answer.success))
        false_claims = claimed & ~right
        outcome = Outcome(solver, seconds, int(right.sum()), right.size, int(false_claims.sum()))
        self.outcomes.append(outcome)
        return outcome

    def call(self, function, *arrays, **options):
        """A call of the library, with the arrays already where they will be used."""
        options = {name: self.put(value) if isinstance(value, np.ndarray) else value for name, value in options.items()}
        return functools.partial(function, *map(self.put, arrays), rng=self.seed, **options)

    def ours(self, check, function, *arrays, **options):
        seconds, result = self.best(self.call(function, *arrays, **options))
        return self.judge(OURS, seconds, result, check)

    def peer(self, check, function, *arrays):
        """Time a peer, on the arrays where they are."""
        seconds, answer = self.best(functools.partial(function, *arrays))
        return self.judge(name_of(function), seconds, answer, check)
