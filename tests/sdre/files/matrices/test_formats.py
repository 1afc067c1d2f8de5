import struct
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from sdre.files.matrices import read_matrix
from solvers.support.errors import InputError

M = np.array([[0, 100, 0], [120, 0, 7]])
sparse = scipy.sparse.csc_array
WRITERS = {
    "dense.npy": np.save,
    "dense.npz": lambda path, M: np.savez(path, Z=np.eye(2), A=M),
    "packed.npz": lambda path, M: np.savez_compressed(path, M),
    "sparse.npz": lambda path, M: scipy.sparse.save_npz(path, sparse(M), compressed=False),
    "dense.mat": lambda path, M: scipy.io.savemat(path, {"note": "text", "A": M}),
    "packed.mat": lambda path, M: scipy.io.savemat(path, {"A": M}, do_compression=True),
    "sparse.mat": lambda path, M: scipy.io.savemat(path, {"A": sparse(M), "Z": 1}),
    "dense4.mat": lambda path, M: scipy.io.savemat(path, {"A": M}, format="4"),
    "sparse4.mat": lambda path, M: scipy.io.savemat(path, {"A": sparse(M)}, format="4"),
    "dense.mtx": scipy.io.mmwrite,
    "sparse.mtx": lambda path, M: scipy.io.mmwrite(path, sparse(M)),
}
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("matrices")


@pytest.mark.parametrize("dtype", [np.uint8, np.int64, np.float32, float, complex])
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_and_type_gives_float64(folder, name, dtype):
    WRITERS[name](folder / name, M.astype(dtype))
    matrix = read_matrix(folder / name, default_key="A")
    assert scipy.sparse.issparse(matrix) == name.startswith("sparse")
    assert matrix.dtype == np.float64
    np.testing.assert_array_equal(dense(matrix), M)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("value", [1j, np.nan])
def test_a_complex_or_missing_entry_is_located(folder, name, value):
    WRITERS[name](folder / name, np.where(M == 7, value, M))
    with pytest.raises(InputError, match=r"entry \(2, 3\)|line \d: '.*NaN"):
        read_matrix(folder / name, default_key="A")


@pytest.mark.parametrize("layout", ["csr", "coo", "dia", "bsr"])
def test_sparse_layouts(folder, layout):
    scipy.sparse.save_npz(folder / "m.npz", scipy.sparse.csr_matrix(M).asformat(layout))
    np.testing.assert_array_equal(read_matrix(folder / "m.npz").toarray(), M)


def test_repeated_small_integers_do_not_overflow(folder):
    repeated = scipy.sparse.coo_array((np.int8([100, 100]), ([0, 0], [0, 0])))
    scipy.sparse.save_npz(folder / "m.npz", repeated)
    assert read_matrix(folder / "m.npz")[0, 0] == 200


@pytest.mark.parametrize("save", [scipy.io.savemat, lambda path, data: np.savez(path, **data)])
def test_choice_of_variable(tmp_path, save):
    path = tmp_path / ("m.mat" if save is scipy.io.savemat else "m.npz")
    save(path, {"A": [[1.0]], "gain": [[2.0]]})
    assert read_matrix(path, "gain", default_key="A") == 2
    with pytest.raises(InputError, match="no variable 'a'; it holds 'A', 'gain'"):
        read_matrix(path, "a", default_key="A")
    with pytest.raises(InputError, match="Name the variable"):
        read_matrix(path)
    save(path, {"gain": [[2.0]]})
    assert read_matrix(path, default_key="B") == 2
    save(path, {"A": [[1.0]]})
    with pytest.raises(InputError, match="no variable 'B'"):
        read_matrix(path, default_key="B")


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("dense.npy", np.array([{}]), "never unpickled"),
        ("dense.npz", sparse(M), "never unpickled.*save_npz"),
        ("dense.npy", np.array(["1"]), "not numbers"),
        ("dense.npy", np.ones((2, 2, 2)), r"shape \(2, 2, 2\)"),
        ("dense.mat", np.ones((0, 0)), r"shape \(0, 0\)"),
        ("dense.mat", {"field": 1}, "'A' is a struct"),
        ("dense.mat", "text", "'A' is text"),
    ],
)
def test_what_is_not_a_matrix_is_named(folder, name, value, message):
    WRITERS[name](folder / name, value)
    with pytest.raises(InputError, match=message):
        read_matrix(folder / name, default_key="A")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("m.mat", "MATLAB 7.3 MAT-file".ljust(124) + "\0\2IM", "v7.3.*'-v7'"),
        ("m.mat", "# Created by Octave\n" * 9, "not a .mat file.*'-v7'"),
        ("m.npz", "1,2", "not a .npz file"),
        ("m.ods", "", "Save it as one of .mat"),
        ("m.mtx", "1 1 1\n", "banner"),
        ("m.mtx", BANNER + "1 1 1\n1 1 1,5", "line 3: '1 1 1,5'.*decimal points"),
        ("m.mtx", BANNER + "1 1 1\n0 0 1", "line 3: '0 0 1'.*from 1"),
        ("m.mtx", BANNER + "2 2 2\n1 1 1", "promises 2 entries.* 1 follow"),
        ("m.mtx", BANNER.replace("general", "symmetric") + "2 2 2\n2 1 1\n1 2 1", "one triangle"),
        ("m.mtx", BANNER + f"{10**14} {10**14} 0", "memory"),
        ("m.mtx", BANNER.replace("coordinate", "array") + f"{10**7} {10**7}", "memory"),
    ],
)
def test_faulty_files(folder, name, content, message):
    (folder / name).write_text(content)
    with pytest.raises(InputError, match=message):
        read_matrix(folder / name)


def test_a_missing_file_and_a_needless_key(folder):
    with pytest.raises(InputError, match="no such file"):
        read_matrix(folder / "absent.npy")
    for name in ("dense.npy", "sparse.npz"):
        WRITERS[name](folder / name, M)
        with pytest.raises(InputError, match="Leave out 'A'"):
            read_matrix(folder / name, "A")


def test_declared_sizes_are_refused_before_allocation(tmp_path):
    with open(tmp_path / "m.npy", "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
        np.lib.format.write_array_header_1_0(file, header)
    with zipfile.ZipFile(tmp_path / "m.npz", "w") as archive:
        archive.write(tmp_path / "m.npy", "A.npy")
    scipy.sparse.save_npz(tmp_path / "sparse.npz", scipy.sparse.coo_array((10**14, 10**14)))
    scipy.io.savemat(tmp_path / "m.mat", {"A": M})
    data = (tmp_path / "m.mat").read_bytes()
    huge = data.replace(struct.pack("<ii", 2, 3), struct.pack("<ii", 10**7, 10**7))
    (tmp_path / "m.mat").write_bytes(huge)
    for name in ("m.npy", "m.npz", "sparse.npz", "m.mat"):
        with pytest.raises(InputError, match="memory"):
            read_matrix(tmp_path / name)


def test_sparse_indices_are_checked(folder):
    parts = {"format": b"csr", "shape": (2, 2), "data": [1.0], "indptr": [0, 1, 1]}
    np.savez(folder / "m.npz", indices=[10**6], **parts)
    with pytest.raises(InputError, match="damaged"):
        read_matrix(folder / "m.npz")


@pytest.mark.parametrize("symmetry", ["symmetric", "skew-symmetric"])
@pytest.mark.parametrize("storage", [np.asarray, sparse])
def test_matrix_market_triangles(folder, symmetry, storage):
    square = np.arange(16.0).reshape(4, 4) ** 2
    square = square + square.T if symmetry == "symmetric" else square - square.T
    scipy.io.mmwrite(folder / "m.mtx", storage(square), symmetry=symmetry)
    np.testing.assert_array_equal(dense(read_matrix(folder / "m.mtx")), square)


def test_matrix_market_from_fortran_and_windows(folder):
    text = BANNER + "% é\n\n1 2 1\n1\t2  1.5D+03\n"
    (folder / "m.mtx").write_text(text, encoding="utf-16", newline="\r\n")
    assert read_matrix(folder / "m.mtx").toarray().tolist() == [[0, 1500]]


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=400)
@given(st.sampled_from(list(WRITERS)), st.floats(0, 1), st.none() | st.integers(0, 255))
def test_a_damaged_file_gives_a_matrix_or_an_input_error(folder, name, where, byte):
    WRITERS[name](folder / name, M)
    data = (folder / name).read_bytes()
    place = int(where * (len(data) - 1))
    rest = b"" if byte is None else bytes([byte]) + data[place + 1 :]
    (folder / name).write_bytes(data[:place] + rest)
    try:
        matrix = read_matrix(folder / name, default_key="A")
    except InputError as error:
        assert name in str(error)
    else:
        assert matrix.dtype == np.float64
        if name.startswith("packed"):
            np.testing.assert_array_equal(matrix, M)


@pytest.mark.parametrize("plant", ["building", "cdplayer"])
@pytest.mark.parametrize("name", "ABC")
def test_files_saved_by_matlab(outside_data, plant, name):
    path = outside_data / "plants" / f"{plant}.mat"
    expected = scipy.io.loadmat(path, spmatrix=False)[name]
    np.testing.assert_array_equal(dense(read_matrix(path, default_key=name)), dense(expected))
