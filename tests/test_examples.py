"""Each example runs, agrees with its independent check, and draws the picture that the docs show."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run an example in an empty directory and return its variables."""
    monkeypatch.chdir(tmp_path)

    def run_example(name):
        variables = runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        (picture,) = tmp_path.glob("*.png")
        assert (ROOT / "docs" / "images" / picture.name).is_file()
        assert f"images/{picture.name}" in (ROOT / "docs" / "examples.md").read_text(encoding="utf-8")
        return SimpleNamespace(**variables)

    return run_example


def test_the_membrane_matches_the_continuous_solution(run):
    example = run("obstacle")
    assert example.result.success
    np.testing.assert_allclose(example.height, example.exact, atol=1e-3)


def test_the_block_has_hertzs_pressure(run):
    example = run("elastic_contact")
    assert {result.method for result in example.results} == {"condensation"}
    assert example.difference < 0.02
    np.testing.assert_allclose(example.pressures @ example.widths, example.loads, rtol=1e-8)


def test_the_put_matches_the_binomial_tree(run):
    example = run("american_put")
    np.testing.assert_allclose(example.prices, example.tree_prices, atol=0.03)
    assert (np.diff(example.exercise_below) <= 0).all()


def test_the_flow_step_conserves_water_and_minimises_the_energy(run):
    example = run("free_surface")
    assert example.lost == pytest.approx(example.pumped, rel=1e-7)
    np.testing.assert_allclose(example.result.x, example.minimum, atol=1e-3)
    assert 0 < np.count_nonzero(example.new_depth) < example.cells


def test_the_game_has_the_equilibria_that_the_search_finds(run):
    example = run("bimatrix_game")
    assert example.solutions.complete
    assert len(example.equilibria) == len(example.by_supports) == 7
    np.testing.assert_allclose(example.equilibria, example.nearest, atol=1e-12)


def test_the_matrix_free_fit_is_that_of_the_whole_matrix(run):
    example = run("deconvolve")
    np.testing.assert_allclose(example.result.x, example.by_matrix, atol=1e-6)


def test_the_controller_keeps_its_limits_and_arrives(run):
    example = run("controller")
    assert example.difference < 1e-5
    assert abs(example.states[:, 2]).max() == pytest.approx(example.most_swing)
    assert example.states[-1, 0] == pytest.approx(example.target, abs=0.02)


@pytest.mark.torch
def test_gradient_descent_recovers_the_tension(run):
    example = run("learn_tension")
    assert example.tensions[-1] == pytest.approx(example.true_tension, rel=1e-3)


def test_the_image_is_unmixed_wherever_it_has_data(run):
    example = run("unmix")
    assert (example.result.success == ~example.is_cloud).all()
    assert example.difference < 1e-7
    assert example.error < example.unweighted_error / 5
