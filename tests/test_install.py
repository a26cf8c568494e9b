"""The wheel works on its own, away from the checkout."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parent.parent


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, encoding="utf-8", **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def site(tmp_path):
    """A folder into which a freshly built wheel is installed. Its dependencies are this environment's."""
    pip, folder = (sys.executable, "-m", "pip"), tmp_path / "site"
    isolation = ["--no-build-isolation"] if importlib.util.find_spec("hatchling") else []
    run(*pip, "wheel", "--no-deps", *isolation, "--wheel-dir", tmp_path, ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    run(*pip, "install", "--no-deps", "--no-index", "--no-compile", "--target", folder, wheel)
    return folder


def test_the_wheel_is_complete_and_runs_the_demo_and_solves_a_file(site, tmp_path):
    def modules(folder):
        return {
            path.relative_to(folder)
            for path in (folder / "gave_xp").rglob("*")
            if path.suffix in (".py", ".cu", ".cuh")
        }

    assert modules(site) == modules(ROOT)
    assert (site / "gave_xp" / "py.typed").is_file()

    away = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site), "PYTHONUTF8": "1"}}
    imported = run(sys.executable, "-c", "import gave_xp; print(gave_xp.__file__)", **away)
    assert Path(imported.strip()).is_relative_to(site)

    (command,) = site.glob("*/gave-xp*")
    assert "solved" in run(command, "demo", **away).lower()
    np.savez(tmp_path / "problem.npz", A=[[3, 1], [0, 0], [1, 4]], B=[[1, 0], [0, 0], [0, 1]], b=[-5, 0, 7])
    run(command, "solve", "problem.npz", "-o", "x.npy", **away)
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), [-2, 3])
