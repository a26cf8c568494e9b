"""NVIDIA's compilers on the package's kernels. Nothing that they build is run."""

import importlib.util
import re
import shutil
from pathlib import Path

import emulation
import numpy as np
import pytest

import gave_xp as gx
from gave_xp._kernels.cuda import driver, members, nvrtc, stepper, table

KERNELS = {
    stepper.SOURCE.file: stepper.SOURCE.kernels,
    "small_problems.cu": [source.kernels[0] for source in members.SOURCES.values()],
}
ARCHITECTURES = [75, 80, 86, 89, 90]
REGISTERS_OF_A_BLOCK = 2**16


def names(file, bits=(32, 64)):
    return {f"{kernel}_{width}" for kernel in KERNELS[file] for width in bits}


def from_pypi(pattern):
    """A file of NVIDIA's packages, or None."""
    spec = importlib.util.find_spec("nvidia")
    folders = spec.submodule_search_locations if spec else []
    return next((path for folder in folders for path in Path(folder).glob(pattern)), None)


@pytest.fixture
def compiler():
    if not from_pypi("**/*nvrtc*"):
        pytest.skip("NVRTC is not installed: `nox -s kernels` installs it where NVIDIA has a build")
    return nvrtc.library("13.0")


def test_every_source_is_covered():
    assert {path.name for path in nvrtc.SOURCES.glob("*.cu")} == set(KERNELS)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("file", KERNELS)
def test_kernels_build_within_their_registers_and_shared_memory(compiler, file, architecture):
    cubin, log = nvrtc.build(compiler, file, architecture, "--ptxas-options=-v", "--no-cache")
    assert cubin.startswith(b"\x7fELF")
    assert "warning" not in log
    assert set(re.findall(rf"entry function '(\w+)' for 'sm_{architecture}'", log)) == names(file)

    local_memory = re.findall(r"(\d+) bytes (?:stack frame|spill stores|spill loads)", log)
    assert len(local_memory) >= 3 * len(names(file))
    assert set(local_memory) == {"0"}
    registers = max(map(int, re.findall(r"Used (\d+) registers", log)))
    assert registers * driver.WARP * max(stepper._MOST_WARPS, members._MOST_WARPS) <= REGISTERS_OF_A_BLOCK
    # All shared memory is the launch's own, so the table's limit on that is the whole limit.
    assert set(re.findall(r"(\d+) bytes smem", log)) <= {"0"}


@pytest.mark.parametrize("file", KERNELS)
def test_nvcc_emits_the_kernels_from_a_file_as_it_stands(file, tmp_path):
    nvcc = from_pypi("*/bin/nvcc") or shutil.which("nvcc") or pytest.skip("nvcc is not installed")
    emulation.host_compiler()  # nvcc preprocesses with it
    (tmp_path / "empty.cu").touch()
    if (probe := emulation.run(nvcc, "-E", "empty.cu", cwd=tmp_path)).returncode:
        pytest.skip(f"nvcc does not work with this host compiler: {probe.stderr[:200]}")

    done = emulation.run(nvcc, "-ptx", nvrtc.SOURCES / file, "-o", tmp_path / "kernels.ptx")
    assert done.returncode == 0, done.stderr
    ptx = (tmp_path / "kernels.ptx").read_text()
    assert set(re.findall(r"\.entry (\w+)", ptx)) == names(file)
    assert not re.search(r"\b(atom|red)\.", ptx)  # the order of atomic sums would vary

    # The device's compiler lays the arguments out in as many bytes as Python does.
    arguments = stepper._Arguments if file == stepper.SOURCE.file else members._Arguments
    assert set(re.findall(r"\.param \.align 8 \.b8 \w+_param_0\[(\d+)\]", ptx)) == {str(len(bytes(arguments())))}


def test_the_emulated_driver_and_the_constants_match_nvidias_header(tmp_path):
    header = from_pypi("*/include/cuda.h") or pytest.skip("cuda.h is not installed")
    emulation.compile_emulator(tmp_path / "unused", "-fsyntax-only", "-DWITH_CUDA_H", f"-I{header.parent}")
    text = header.read_text(errors="replace")
    constants = {name: value for name, value in vars(driver).items() if name.startswith("CU_")}
    assert constants == {name: int(re.search(rf"{name}\s*=\s*(\d+)", text)[1]) for name in constants}
    for function in set(re.findall(r'"(cu[A-Z]\w+)"', Path(driver.__file__).read_text())):
        assert re.search(rf"\b{function}\b", text)
        assert not re.search(rf"#define {function}\s.*_v\d", text)  # the plain name would be an outdated version's


def test_an_unknown_architecture_is_an_error_with_the_compilers_reason(compiler):
    with pytest.raises(nvrtc.CudaError, match=r"(?s)INVALID_OPTION.*sm_11.*gpu-architecture"):
        nvrtc.build(compiler, stepper.SOURCE.file, 11)


def test_first_use_builds_with_nvrtc_and_loads_its_output(compiler, monkeypatch):
    emulation.install(monkeypatch, emulation.emulator(), with_nvrtc=True)
    A, B, b, _ = gx.gallery.paper(256, 256, rng=0)
    with pytest.warns(gx.ConvergenceWarning):
        gx.solve(A, B, b, method=gx.methods.RIM(block_size=2), maxiter=1, rng=0, dtype=np.float32)
    assert table.records(emulation.GPU, 32)["block step"] == (3, None)
    cubin = nvrtc.build(compiler, stepper.SOURCE.file, 86, "-DBITS=32").cubin
    assert all(name.encode() in cubin for name in names(stepper.SOURCE.file, [32]))
    assert not any(name.encode() in cubin for name in names(stepper.SOURCE.file, [64]))
