"""MAT-files and NumPy files: what they hold comes back, and damage is refused."""

import io
import pickle
import struct
import sys
import zipfile
import zlib
from contextlib import suppress
from functools import partial

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from gave_xp.io import read_array, read_problem

A = np.array([[3.0, 1.0], [0.0, 0.5], [1.0, 4.0]])
B = np.array([[1.0, 0.0], [0.0, 0.0], [0.0, 1.0]])
b = np.array([-5.0, 1.5, 7.0])


def save_mat73(path, variables):
    """Lay variables out as MATLAB does with -v7.3."""

    def store(group, name, value):
        if isinstance(value, dict):
            node, matlab_class = group.create_group(name), "struct"
            for field, inner in value.items():
                store(node, field, inner)
        elif isinstance(value, str):
            node, matlab_class = group.create_dataset(name, data=np.uint16([[ord(c)] for c in value])), "char"
        elif scipy.sparse.issparse(value):
            node, matlab_class, value = group.create_group(name), "double", value.tocsc()
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["jc"] = value.indptr.astype(np.uint64)
            if value.nnz:
                node["data"], node["ir"] = value.data, value.indices.astype(np.uint64)
        else:
            value = np.atleast_2d(value)
            names = {"float64": "double", "float32": "single", "bool": "logical", "complex128": "double"}
            matlab_class = names.get(value.dtype.name, value.dtype.name)
            if value.dtype == complex:
                value = value.view([("real", "f8"), ("imag", "f8")])
            node = group.create_dataset(name, data=(value.astype(np.uint8) if value.dtype == bool else value).T)
        node.attrs["MATLAB_class"] = np.bytes_(matlab_class)

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


SAVERS = {
    "v4": partial(scipy.io.savemat, format="4"),
    "v6": partial(scipy.io.savemat, oned_as="column"),
    "v7": partial(scipy.io.savemat, do_compression=True),
    "v7.3": save_mat73,
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "problem.mat"


def dense(array):
    return array.toarray() if scipy.sparse.issparse(array) else array


@pytest.mark.parametrize("version", SAVERS)
@pytest.mark.parametrize("layout", [np.array, scipy.sparse.csc_array])
def test_every_version_dense_and_sparse(path, version, layout):
    SAVERS[version](path, {"note": "made by hand", "A": layout(A), "B": layout(0 * B), "b": layout(b[None])})
    problem = read_problem(path)
    assert scipy.sparse.issparse(problem["A"]) == (layout is not np.array)
    assert_array_equal(dense(problem["A"]), A, strict=True)
    assert_array_equal(dense(problem["B"]), 0 * B, strict=True)
    assert_array_equal(problem["b"], b, strict=True)


@pytest.mark.parametrize("version", ["v6", "v7", "v7.3"])
def test_nested_struct_with_single_logical_and_integer_fields(path, version):
    fields = {"A": A.astype(np.float32), "B": B.astype(bool), "b": np.int16([1, -2, 3]), "name": "case"}
    SAVERS[version](path, {"unrelated": np.array([1j]), "run": {"problem": fields}})
    problem = read_problem(path)
    assert_array_equal(problem["A"], fields["A"], strict=True)
    assert_array_equal(problem["B"], B, strict=True)
    assert_array_equal(problem["b"], np.array([1.0, -2.0, 3.0]), strict=True)
    assert_array_equal(read_array(path, "run.problem.B"), read_array(path, "B"))


@pytest.mark.parametrize("version", SAVERS)
@pytest.mark.parametrize(("value", "message"), [("abc", "not an array of numbers"), (1j * A, "complex")])
def test_what_is_not_real_numbers_is_refused(path, version, value, message):
    SAVERS[version](path, {"A": value, "B": B, "b": b})
    with pytest.raises(ValueError, match=rf"problem\.mat: .*A.*{message}"):
        read_problem(path)


def mat5(order, matlab_class, shape, *parts):
    """Build a one-variable file by hand, for what MATLAB writes and SciPy does not."""

    def element(kind, data):
        return struct.pack(order + "II", kind, len(data)) + data + bytes(-len(data) % 8)

    head = [(6, struct.pack(order + "II", matlab_class, 0)), (5, struct.pack(order + "ii", *shape)), (1, b"A")]
    header = b"MATLAB 5.0 MAT-file".ljust(124) + struct.pack(order + "HH", 0x100, 0x4D49)
    return header + element(14, b"".join(element(*part) for part in [*head, *parts]))


@pytest.mark.parametrize("order", "<>")
def test_doubles_stored_narrow_in_either_byte_order(path, order):
    path.write_bytes(mat5(order, 6, (2, 2), (3, struct.pack(order + "4h", 1, -2, 300, 4))))
    assert_array_equal(read_array(path), np.array([[1.0, 300.0], [-2.0, 4.0]]), strict=True)


def test_logical_sparse_with_bytes_tagged_as_doubles(path):
    rows, starts = struct.pack("<2i", 1, 0), struct.pack("<3i", 0, 1, 2)
    path.write_bytes(mat5("<", 0x205, (2, 2), (5, rows), (5, starts), (9, b"\1\1")))
    assert_array_equal(read_array(path).toarray(), [[0, 1], [1, 0]])


def test_sparse_index_out_of_range(path):
    path.write_bytes(mat5("<", 5, (2, 1), (5, struct.pack("<i", 9**9)), (5, struct.pack("<2i", 0, 1)), (9, bytes(8))))
    with pytest.raises(ValueError, match="damaged"):
        read_array(path)


def save_npz(path, variables, save=np.savez):
    with open(path, "wb") as file:
        save(file, **{name: dense(value) for name, value in variables.items()})


@pytest.mark.parametrize("save", [*SAVERS.values(), save_npz], ids=[*SAVERS, "npz"])
def test_truncation_anywhere_is_refused(path, save):
    save(path, {"A": A, "B": scipy.sparse.csc_array(B), "b": b})
    data = path.read_bytes()
    for length in range(0, len(data), len(data) // 60):
        path.write_bytes(data[:length])
        with pytest.raises(ValueError, match=r"problem\.mat: "):
            read_problem(path)


@pytest.mark.parametrize("save", [SAVERS["v7"], partial(save_npz, save=np.savez_compressed)], ids=["v7", "npz"])
def test_damage_under_a_checksum_never_changes_the_numbers(path, save):
    save(path, {"A": A})
    data = path.read_bytes()
    for i in range(len(data)):
        path.write_bytes(data[:i] + bytes([data[i] ^ 0x55]) + data[i + 1 :])
        with suppress(ValueError):
            assert_array_equal(read_array(path), A)


def test_a_damaged_tag_is_an_error_and_not_a_crash(path):
    path.write_bytes(mat5("<", 6, (1, 1), (200, bytes(8))))
    with pytest.raises(ValueError, match="unknown data type 200"):
        read_array(path)


def npy_header(shape):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return stream.getvalue()


@pytest.mark.parametrize(
    "data",
    [
        npy_header((10**7, 10**7)) + bytes(8),
        mat5("<", 6, (10**7, 10**7), (9, bytes(8))),
        struct.pack("<5i", 0, 10**7, 10**7, 0, 2) + b"A\0" + bytes(8),
    ],
    ids=["npy", "v6", "v4"],
)
def test_a_header_that_declares_more_than_the_file_holds(path, data):
    path.write_bytes(data)
    with pytest.raises(ValueError, match="truncated or damaged"):
        read_array(path)


def test_v73_array_larger_than_memory(path):
    save_mat73(path, {})
    with h5py.File(path, "r+") as file:
        file.create_dataset("A", (10**7, 10**7), "f8", chunks=(10, 10)).attrs["MATLAB_class"] = np.bytes_("double")
    with pytest.raises(ValueError, match=r"800,000\.0 GB"):
        read_array(path)


def test_compressed_data_larger_than_memory(path, monkeypatch):
    monkeypatch.setattr("gave_xp.io._contents.free_host_memory", lambda: 50_000)
    for save in (SAVERS["v7"], partial(save_npz, save=np.savez_compressed)):
        save(path, {"large": np.zeros(10_000), "A": A})
        assert_array_equal(read_array(path, "A"), A)
        with pytest.raises(ValueError, match="memory"):
            read_array(path, "large")


def test_v73_without_h5py_names_the_extra(path, monkeypatch):
    save_mat73(path, {"A": A})
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r"gave-xp\[hdf5\]"):
        read_array(path)


@pytest.mark.parametrize("stored", [np.asfortranarray(A), A.astype(">f8"), B.astype(np.uint8)])
def test_npy(tmp_path, stored):
    np.save(tmp_path / "A.npy", stored)
    assert_array_equal(read_array(tmp_path / "A.npy"), stored.astype(float), strict=True)


def test_large_npy_is_mapped(tmp_path, monkeypatch):
    np.save(tmp_path / "A.npy", A)
    monkeypatch.setattr("gave_xp.io._numpy.free_host_memory", lambda: A.nbytes)
    mapped = read_array(tmp_path / "A.npy")
    assert isinstance(mapped, np.memmap)
    assert not mapped.flags.writeable
    assert_array_equal(mapped, A)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_scipy_sparse_npz(tmp_path, layout):
    scipy.sparse.save_npz(tmp_path / "A.npz", scipy.sparse.coo_matrix(A).asformat(layout))
    matrix = read_array(tmp_path / "A.npz")
    assert isinstance(matrix, scipy.sparse.csr_array)
    assert_array_equal(matrix.toarray(), A)


class Tripwire:
    def __reduce__(self):
        return pytest.fail, ("the file was unpickled",)


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([Tripwire()])
    np.save(tmp_path / "A.npy", objects)
    np.savez(tmp_path / "A.npz", A=objects, b=b)
    (tmp_path / "A.pkl").write_bytes(pickle.dumps(objects))
    for name in ("A.npy", "A.npz", "A.pkl"):
        with pytest.raises(ValueError, match="pickle"):
            read_array(tmp_path / name, "A")
    assert_array_equal(read_array(tmp_path / "A.npz", "b"), b)


def test_other_formats_are_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "A.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    with h5py.File(tmp_path / "A.h5", "w") as file:
        file["A"] = A
    (tmp_path / "A.bin").write_bytes(zlib.compress(A.tobytes()))
    for name, message in [("A.xlsx", "spreadsheet"), ("A.h5", "HDF5"), ("A.bin", "none of")]:
        with pytest.raises(ValueError, match=message):
            read_array(tmp_path / name)
