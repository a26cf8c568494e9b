"""The gave-xp command: what it prints, what it writes and how it exits."""

import io
import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import gave_xp as gx
from gave_xp._cli import _check, _check_runs, main
from gave_xp._cli._console import say

A = np.array([[3.0, 1.0], [0.0, 0.0], [1.0, 4.0]])
B = np.array([[1.0, 0.0], [0.0, 0.0], [0.0, 1.0]])
b = np.array([-5.0, 0.0, 7.0])
x = np.array([-2.0, 3.0])


@pytest.fixture(autouse=True)
def _beside_a_problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("p.mat", {"A": A, "B": B, "b": b})


@pytest.fixture
def run(capsys):
    """Run a command line, and return its exit status, output and errors."""
    return lambda line: (main(line.split()), *capsys.readouterr())


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.mark.parametrize("output", ["x.npy", "x.mat", "x.csv"])
def test_solve_writes_the_solution(run, output):
    status, out, err = run(f"solve p.mat -o {output}")
    assert status == 0
    assert err.splitlines() == [
        "A: 3 x 2, from p.mat:A",
        "B: 3 x 2, from p.mat:B",
        "b: vector of length 3, from p.mat:b",
    ]
    assert f"wrote x to {output}" in out
    assert_allclose(gx.io.read_array(output).ravel(), x, rtol=1e-6)


def test_options_reach_the_solver(run):
    status, out, _ = run("solve p.mat --json --method rimgs-ps --rtol 1e-3 --seed 5 --maxiter 1e4 -o x.npy")
    expected = gx.solve(A, B, b, method="rimgs-ps", rtol=1e-3, rng=5, maxiter=10_000)
    summary = strict_json(out)
    assert status == 0
    assert summary.pop("seconds") > 0
    assert list(summary.pop("parts")) == ["A", "B", "b"]
    assert summary == {
        "success": True,
        "status": expected.status.name,
        "message": expected.message,
        "method": expected.method,
        "nit": expected.nit,
        "residual_norm": pytest.approx(expected.residual_norm),
        "output": "x.npy",
    }
    assert_allclose(np.load("x.npy"), expected.x, rtol=1e-12)


def test_separate_files_and_a_number_for_B(run):
    scipy.io.mmwrite("A.mtx", scipy.sparse.coo_array([[4.0, 1.0], [1.0, 5.0]]))
    Path("b.csv").write_text("Rechte Seite\n-4,0\n14,5\n", encoding="utf-16")
    assert run("solve --A A.mtx --B -5e-1 --b b.csv --decimal , -o x.npy")[0] == 0
    assert_allclose(np.load("x.npy"), x, rtol=1e-6)


@pytest.mark.parametrize(
    ("bounds", "expected"), [("", [2, 0]), ("--lower -inf", [2, -3]), ("--lower -1 --upper 1", [1, -1])]
)
def test_lcp(run, bounds, expected):
    np.savez("lcp.npz", M=np.eye(2), q=[-2, 3])
    assert run(f"solve lcp.npz {bounds} -o x.npy")[0] == 0
    assert_allclose(np.load("x.npy"), expected, atol=1e-6)


def test_w_is_written(run):
    np.savez("lcp.npz", M=np.eye(2), q=[-2, 3])
    status, out, _ = run("solve lcp.npz -o x.csv --w-output w.mat")
    assert status == 0
    assert "wrote w to w.mat" in out
    assert_allclose(scipy.io.loadmat("w.mat")["w"], [[0], [3]], atol=1e-6)


@pytest.mark.parametrize("inputs", ["fit.npz", "--L p.mat:A --c p.mat:b"])
def test_nnls(run, inputs):
    np.savez("fit.npz", L=A, c=b)
    status, out, _ = run(f"solve {inputs} -o x.npy --json")
    assert status == 0
    assert strict_json(out)["optimality"] < 1e-8
    assert_allclose(np.load("x.npy"), scipy.optimize.nnls(A, b)[0], atol=1e-6)


@pytest.mark.parametrize("inputs", ["fit.mat", "--L p.mat:A --c p.mat:b --lower -1 --upper fit.mat"])
def test_bounded_least_squares(run, inputs):
    scipy.io.savemat("fit.mat", {"L": A, "c": b, "lower": -1, "upper": [5.0, 1.5]})
    assert run(f"solve {inputs} -o x.npy")[0] == 0
    assert_allclose(np.load("x.npy"), scipy.optimize.lsq_linear(A, b, (-1, [5, 1.5]), method="bvls").x, atol=1e-8)


def test_the_time_limit(run):
    status, out, _ = run("solve p.mat --time-limit 0 --json")
    assert status == 1
    assert "time limit" in strict_json(out)["message"]
    assert run("solve p.mat --time-limit -1")[0] == 2


@pytest.mark.parametrize("inputs", ["ridge.mat", "--L p.mat:A --c p.mat:b --lam 0.5 --mu ridge.mat"])
def test_ridge(run, inputs):
    scipy.io.savemat("ridge.mat", {"L": A, "c": b, "lam": 0.5, "mu": [2.0, 3.0]})
    assert run(f"solve {inputs} -o x.npy")[0] == 0
    # The first coefficient is negative and the second positive, so their penalties are 2 and 0.5.
    assert_allclose(np.load("x.npy"), np.linalg.solve(A.T @ A + 2 * np.diag([2, 0.5]), A.T @ b), rtol=1e-6)


def test_a_start_that_is_the_solution_needs_no_step(run):
    np.savetxt("x0.txt", x)
    status, out, _ = run("solve p.mat --x0 x0.txt --method rabk-ps --json")
    assert (status, strict_json(out)["nit"]) == (0, 0)


def test_a_file_named_with_a_variable_is_not_overwritten(run):
    status, _, err = run("solve --L p.mat:A --c p.mat:b -o p.mat")
    assert status == 2
    assert "one of the inputs" in err


def test_each_part_is_described(run):
    Path("A.txt").write_text("V1 V2\n1 4 1\n2 1 5\n")
    Path("b.txt").write_text("-7 # first\n\n10\n\n")
    status, out, err = run("solve --A A.txt --B 1 --b b.txt --json")
    parts = strict_json(out)["parts"]
    assert status == 0
    assert err.splitlines() == [
        "A: 2 x 2, from A.txt; skipped 1 header line, row labels",
        f"gave-xp: warning: {parts['A']['warnings'][0]}",
        "B: the number 1",
        "b: vector of length 2, from b.txt; skipped 1 comment, 1 empty line",
    ]
    assert "--no-row-labels" in err
    assert parts["B"]["shape"] == []
    assert parts["b"] == {
        "shape": [2],
        "sparse": False,
        "file": "b.txt",
        "variable": None,
        "skipped": ["1 comment", "1 empty line"],
        "warnings": [],
    }


@pytest.mark.parametrize(
    ("flags", "shape"),
    [("--header --row-labels", [2, 2]), ("--header --no-row-labels", [2, 3]), ("--no-header", [3, 3])],
)
def test_flags_settle_the_layout(run, flags, shape):
    Path("L.csv").write_text("0,1,2\n0,4,1\n1,1,5\n")
    np.save("c.npy", np.ones(shape[0]))
    _, out, err = run(f"solve --L L.csv --c c.npy --json {flags}")
    assert strict_json(out)["parts"]["L"]["shape"] == shape
    assert "warning" not in err


def test_no_solution_exits_with_1_and_says_so(run):
    np.savez("none.npz", A=[[1.0]], B=2, b=[1.0])
    status, out, err = run("solve none.npz -o x.npy")
    assert status == 1
    assert "gave-xp:" not in err
    assert "not a solution" in out
    assert np.isfinite(np.load("x.npy")).all()


def test_a_batch_succeeds_only_if_every_member_does(run):
    np.savez("batch.npz", A=[[[3.0]], [[1.0]]], B=2, b=[[1.0], [1.0]])
    status, out, _ = run("solve batch.npz --json")
    summary = strict_json(out)
    assert (status, summary["success"]) == (1, [True, False])
    assert set(summary["status"]) < set(gx.Status.__members__)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        ("solve", "give a .mat or .npz file"),
        ("solve absent.mat", "absent.mat: No such file"),
        ("solve --A p.mat --b p.mat", "expected A, B and b"),
        ("solve p.mat --B nan", "B"),
        ("solve p.mat --method simplex", "rabk-ps"),
        ("solve p.mat --rtol -1", "rtol"),
        ("solve p.mat --seed -1", "--seed"),
        ("solve p.mat --device cuda", "cuda"),
        ("solve --L p.mat:A --c p.mat:b --lower -1 --lam 1 --mu 2", "takes no bounds"),
        ("solve --L p.mat:A --c p.mat:b --lam 1", "both lam and mu"),
        ("solve --L p.mat:A --b p.mat", "do not belong to one problem"),
        ("solve p.mat --x0 p.mat:b", "vector of length 2"),
        ("check --backend jax", "jax"),
    ],
)
def test_bad_input_exits_with_2(run, line, message):
    status, out, err = run(line)
    assert (status, out) == (2, "")
    assert message in err


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("-o x.txt", "must end in"),
        ("-o absent/x.npy", "folder does not exist"),
        ("-o folder.npy", "not a file"),
        ("-o ./p.mat", "one of the inputs"),
        ("--w-output w.npy", "needs a problem with M and q"),
        ("--w-output w.txt", "must end in"),
        ("--w-output x.npy -o ./x.npy", "choose two names"),
        ("--plot history.doc", "must end in"),
        ("--plot history.png", "gave-xp[plot]"),
    ],
)
def test_outputs_are_checked_before_solving(run, monkeypatch, option, message):
    monkeypatch.setattr(gx, "solve", lambda **_: pytest.fail("solved first"))
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    os.mkdir("folder.npy")
    status, _, err = run(f"solve p.mat {option}")
    assert status == 2
    assert message in err
    assert sorted(os.listdir()) == ["folder.npy", "p.mat"]
    assert_array_equal(gx.io.read_array("p.mat", "A"), A)


def test_plot(run):
    assert run("solve p.mat --plot history.png")[0] == 0
    assert Path("history.png").read_bytes().startswith(b"\x89PNG")


def test_progress_shows_on_a_terminal_and_stays_out_of_the_json(run, monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    assert strict_json(run("solve p.mat --json")[1])["success"]
    assert "\r" in terminal.getvalue()


def test_interruption_is_not_a_traceback(run, monkeypatch):
    def interrupt(**_):
        raise KeyboardInterrupt

    monkeypatch.setattr(gx, "solve", interrupt)
    status, out, err = run("solve p.mat")
    assert (status, out) == (130, "")
    assert err.endswith("\ngave-xp: error: interrupted\n")


def test_demo_finds_the_known_solution(run):
    status, out, _ = run("demo --json --seed 0")
    assert status == 0
    assert strict_json(out)["relative_error"] < 1e-6


def test_text_is_respelled_for_a_narrow_console():
    console = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", newline="\n")
    say("‖Ax − b‖₂ ≤ 1 in é行.mat", console)
    assert console.buffer.getvalue() == b"||Ax - b||_2 <= 1 in \xe9\\u884c.mat\n"


def run_as_program(line, **streams):
    environment = os.environ | {"PYTHONIOENCODING": "ascii", "PYTHONPATH": str(Path(gx.__file__).parents[1])}
    environment.pop("PYTHONUNBUFFERED", None)
    return subprocess.run([sys.executable, "-m", "gave_xp", *line.split()], env=environment, check=False, **streams)


@pytest.mark.skipif(os.name == "nt", reason="Windows reports a closed pipe as an invalid argument")
def test_a_closed_pipe_exits_with_141_and_loses_no_file():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        solved = run_as_program("solve p.mat -o x.npy", stdout=pipe, stderr=pipe)
        helped = run_as_program("--help", stdout=pipe, stderr=subprocess.PIPE)
    assert (solved.returncode, helped.returncode, helped.stderr) == (141, 141, b"")
    assert_allclose(np.load("x.npy"), x, rtol=1e-6)


def test_as_a_program_on_an_ascii_console():
    process = run_as_program("solve p.mat --method rabk --maxiter 1", capture_output=True)
    assert process.returncode == 1
    assert len(process.stderr.splitlines()) == 3
    assert b"rabk" in process.stdout


@pytest.fixture
def _small_machine(monkeypatch):
    """NumPy works, CuPy has no device and torch is not installed."""

    def devices(backend):
        if backend == "torch":
            raise ImportError("pip install torch")
        return ["cpu"] if backend == "numpy" else []

    monkeypatch.setattr(_check, "devices", devices)
    monkeypatch.setattr(_check, "import_module", lambda _: np)
    for name in ("_QUICK", "_LARGE"):
        monkeypatch.setattr(_check, name, _check.Sizes(unknowns=20, members=5, order=3))
    monkeypatch.setattr(_check_runs, "_MOST_RUNS", 1)


@pytest.mark.usefixtures("_small_machine")
class TestCheck:
    def test_lists_what_it_finds_and_passes(self, run):
        status, out, _ = run("check")
        assert status == 0
        for words in ("no usable device", "torch: not available", "batch", "sparse", "LCP", "NNLS", "checks passed"):
            assert words in out
        for words in ("float32", "distinct matrices", "prepared solver", "fused steps", "fused LCPs", "unfused"):
            assert words in out

    def test_json_is_all_of_the_output_and_has_versions_and_times(self, run):
        status, out, err = run("check --json")
        report = strict_json(out)
        assert (status, report["passed"]) == (0, True)
        assert "checks passed" in err
        assert (report["versions"]["scipy"], report["versions"]["torch"]) == (scipy.__version__, None)
        (target,) = report["targets"]
        assert (target["backend"], target["device"], target["gpu"]) == ("numpy", "cpu", None)
        checks = {check["name"]: check for check in target["checks"]}
        assert checks["fused equations, float32"]["shapes"] == "5x3x3 5x3x3 5x3"
        assert {"seconds", "unfused_seconds", "difference"} <= set(checks["fused equations, float32"])

    def test_json_stays_valid_when_an_answer_is_not_finite(self, run, monkeypatch):
        nnls = gx.nnls
        monkeypatch.setattr(gx, "nnls", lambda *args, **options: replace(nnls(*args, **options), x=np.full(20, np.nan)))
        status, out, _ = run("check --json")
        failed = [check for check in strict_json(out)["targets"][0]["checks"] if check["fault"]]
        assert (status, [(check["name"], check["difference"]) for check in failed]) == (1, [("NNLS", None)])

    @pytest.mark.torch
    def test_torch_is_checked_with_gradients_beside_numpy(self, run, monkeypatch):
        monkeypatch.setattr(_check, "devices", lambda backend: ["cpu"] * (backend != "cupy"))
        status, out, _ = run("check --backend torch --json")
        checks = {check["name"]: check for check in strict_json(out)["targets"][1]["checks"]}
        assert status == 0
        assert checks["gradient"]["difference"] < 1e-8
        assert "numpy_seconds" in checks["prepared solver"]

    @pytest.mark.parametrize(
        ("option", "message"),
        [
            ("--backend torch", "pip install torch"),
            ("--backend cupy", "no usable device for cupy"),
            ("--device cuda:1", "no device 'cuda:1'"),
        ],
    )
    def test_what_is_asked_for_must_be_there(self, run, option, message):
        status, _, err = run(f"check {option}")
        assert status == 2
        assert message in err

    def test_a_wrong_answer_and_a_crash_are_both_reported(self, run, monkeypatch):
        solve_lcp = gx.solve_lcp
        monkeypatch.setattr(gx, "solve_lcp", lambda M, q, **options: solve_lcp(M, 2 * q, **options))
        monkeypatch.setattr(gx, "nnls", lambda *_, **__: 1 / 0)
        status, out, _ = run("check")
        assert status == 1
        for words in ("the answer differs", "ZeroDivisionError", "4 of 18 checks FAILED"):
            assert words in out


# The nearest point to (1, 2) with x₂ ≤ 0.75 and x₁ + x₂ = 1.
PROGRAM = {"P": np.eye(2), "q": [-1.0, -2], "G": [0.0, 1], "h": 0.75, "A": [1.0, 1], "b": [1.0]}


@pytest.mark.parametrize("suffix", ["mat", "npz"])
def test_a_program_is_read_from_one_file(run, suffix):
    scipy.io.savemat("qp.mat", PROGRAM | {"lb": []})
    np.savez("qp.npz", **PROGRAM)
    status, out, _ = run(f"solve qp.{suffix} -o x.npy --multipliers m.{suffix} --json")
    assert (status, strict_json(out)["objective"]) == (0, pytest.approx(-1.4375))
    assert_allclose(np.load("x.npy"), [0.25, 0.75])
    assert_allclose([gx.io.read_array(f"m.{suffix}", name).item() for name in "zy"], [0.5, 0.75])


def test_a_linear_program_is_read_from_options(run):
    Path("G.csv").write_text("1,1\n1,-1\n")
    Path("q.txt").write_text("1\n2\n")
    status, out, _ = run("solve --q q.txt --G G.csv --h-lower -1e0 --h 1 --ub inf -o x.npy")
    assert status == 0
    assert "objective: -2" in out
    assert_allclose(np.load("x.npy"), [0, -1], atol=1e-12)
    assert gx.solve_qp(**gx.io.read_problem(q="q.txt", G="G.csv", h_lower=-1, h=1)).objective == pytest.approx(-2)


@pytest.mark.parametrize(
    ("other", "first"), [({"B": [[0.0, 0]]}, "A"), ({"M": np.eye(2)}, "M"), ({"L": np.eye(2), "c": [1.0, 1]}, "L")]
)
def test_another_problem_in_the_file_goes_before_a_program(other, first):
    scipy.io.savemat("both.mat", PROGRAM | other)
    assert next(iter(gx.io.read_problem("both.mat"))) == first
    assert list(gx.io.read_problem("both.mat", lb=0)) == ["P", "G", "A", "b", "q", "h", "lb"]


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"P": np.eye(2), "A": np.eye(2), "l": [0, 0], "u": [1, 1]}, "rename A, l and u to G, h_lower and h"),
        ({"P": np.eye(2), "A": np.eye(2), "b": [1, 1], "Aeq": [], "beq": []}, "rename A and b to G and h"),
        ({"H": np.eye(2), "G": np.eye(2), "h": [1, 1]}, "H may be the quadratic term"),
        ({"P": np.eye(2), "lower": [0, 0]}, "lower may be a bound; rename it lb"),
        ({"P": np.eye(2), "h": [1, 1]}, "h is given without G"),
        ({"P": np.eye(2), "G": np.ones((3, 2)), "h": [1, 1]}, "must be a number or a vector of length 3"),
        ({"P": []}, "not empty"),
    ],
)
def test_a_program_that_may_mean_another_is_refused(run, variables, message):
    scipy.io.savemat("qp.mat", variables | {"q": [1, 1]})
    status, out, err = run("solve qp.mat")
    assert (status, out) == (2, "")
    assert message in err


def test_a_fit_takes_weights_penalties_a_total_and_missing_values(run):
    rng = np.random.default_rng(0)
    L, c, weights, totals = rng.random((6, 3)), rng.random((4, 6)), rng.random(6), rng.random(4)
    c[0, 0] = c[2, 3] = np.nan
    for name, array in (("L", L), ("c", c.T), ("w", weights), ("t", totals)):
        np.savetxt(f"{name}.csv", array, delimiter=",")
    line = "solve --L L.csv --c c.csv --weights w.csv --total t.csv --l1 0.1 --l2 0.2 -o x.npy"
    status, _, err = run(f"{line} --nan-policy omit")
    assert status == 0
    assert "c: 4 x 6, from c.csv; stored as 6 x 4, and read as a batch with a member in each column" in err
    assert_allclose(np.load("x.npy"), gx.nnls(L, c, weights=weights, total=totals, l1=0.1, l2=0.2, nan_policy="omit").x)
    assert run(line)[0] == 2
    assert "needs an NNLS problem" in run("solve p.mat --nan-policy omit")[2]
    assert "ridge regression takes no total" in run("solve --L L.csv --c w.csv --lam 1 --mu 1 --total 1")[2]


def test_a_pixel_without_data_is_written_as_nan(run):
    scipy.io.savemat("image.mat", {"L": np.eye(3), "c": [[1, np.nan], [0, np.nan], [0.5, np.nan]], "total": 1})
    status, out, _ = run("solve image.mat --nan-policy omit --json -o x.csv")
    assert (status, strict_json(out)["success"]) == (1, [True, False])
    assert_allclose(np.loadtxt("x.csv", delimiter=","), [[0.75, 0, 0.25], [np.nan] * 3])


def test_a_square_c_from_matlab_has_two_readings(run):
    scipy.io.savemat("square.mat", {"L": np.eye(3), "c": np.ones((3, 3))})
    status, _, err = run("solve square.mat")
    assert status == 2
    assert "c has shape (3, 3)" in err
