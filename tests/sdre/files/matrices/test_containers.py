"""Structs, HDF5, MATLAB v7.3, Octave's text, and the guard in front of SciPy's Matrix Market."""

import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from sdre import InputError
from sdre.files.matrices import read_matrix

M = np.array([[0, 1.5, 0], [120, 0, 7]])
BANNER = "%%MatrixMarket matrix coordinate real general\n"
VARIABLES = {
    "A": ("matrix", "# rows: 2\n# columns: 3\n 0 1.5 0\n 120 0 7", M),
    "S": ("sparse matrix", "# nnz: 3\n# rows: 2\n# columns: 3\n2 1 120\n1 2 1.5\n2 3 7", M),
    "Z": ("sparse matrix", "# nnz: 0\n# rows: 1\n# columns: 2", [[0, 0]]),
    "I": ("int32 matrix", "# ndims: 2\n 2 2\n  1\n  2\n  3\n  4", [[1, 3], [2, 4]]),
    "D": ("diagonal matrix", "# rows: 2\n# columns: 3\n2\n3", [[2, 0, 0], [0, 3, 0]]),
    "P": ("permutation matrix", "# size: 3\n# orient: c\n2\n3\n1", np.eye(3)[:, [1, 2, 0]]),
    "r": ("double_range", "# base, limit, increment\n1 2.2 0.5", [[1, 1.5, 2]]),
    "z": ("complex scalar", "(2,0)", [[2]]),
    "g": ("global scalar", "5", [[5]]),
}


def block(name, kind, body, *_):
    return f"# name: {name}\n# type: {kind}\n{body}\n\n\n"


OCTAVE = "".join(
    [
        "# Created by Octave 9.4.0\n",
        block("c", "cell", "# rows: 1\n# columns: 1\n" + block("<cell-element>", "scalar", "1")),
        block("sys", "scalar struct", "# ndims: 2\n 1 1\n# length: 2"),
        block("name", "string", "# elements: 1\n# length: 3\nrod"),
        block("A", "scalar", "9"),
        *(block(name, *variable) for name, variable in VARIABLES.items()),
    ]
)


def read(*arguments, **options):
    matrix = read_matrix(*arguments, **options)
    return (matrix.toarray() if scipy.sparse.issparse(matrix) else matrix).tolist()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("containers")


def save_v73(path, variables):
    """As MATLAB lays the file out: a header, transposed arrays, and a class on everything."""
    h5py = pytest.importorskip("h5py")

    def add(parent, name, value):
        kind = {dict: "struct", str: "char"}.get(type(value), "double")
        if isinstance(value, dict):
            item = parent.create_group(name)
            for field in value.items():
                add(item, *field)
        elif scipy.sparse.issparse(value):
            item = parent.create_group(name)
            item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            item["jc"] = value.indptr.astype(np.uint64)
            if value.nnz:
                item["data"], item["ir"] = value.data, value.indices.astype(np.uint64)
        else:
            numbers = np.uint16([*map(ord, value)]) if kind == "char" else value
            item = parent.create_dataset(name, data=np.atleast_2d(numbers).T, compression="gzip")
        item.attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_group("#refs#")
        for variable in variables.items():
            add(file, *variable)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_packed(path, variables):
    scipy.io.savemat(path, variables, do_compression=True)


@pytest.mark.parametrize("save", [scipy.io.savemat, save_packed, save_v73])
def test_structs(tmp_path, save):
    path, sparse = tmp_path / "plant.mat", scipy.sparse.csc_array
    inner = {"S": sparse(M), "Z": sparse((1, 2))}
    save(path, {"sys": {"a": M, "b": 2 * M, "name": "rod", "inner": inner}})
    assert read(path, "sys.a") == read(path, default_key="A") == M.tolist()
    assert read(path, "sys", default_key="B") == (2 * M).tolist()
    assert read(path, "sys.inner.S") == M.tolist()
    assert scipy.sparse.issparse(read_matrix(path, "sys.inner.S"))
    assert read(path, "sys.inner.Z") == [[0, 0]]
    for key, message in {
        "sys.name": "name' is text",
        "sys.X": "'sys' is a struct that has no variable 'X'; it holds 'a', 'b'",
        "sys.a.b": "'sys.a' is no struct",
    }.items():
        with pytest.raises(InputError, match=message):
            read_matrix(path, key)


def test_lower_case_names(folder):
    scipy.io.savemat(folder / "m.mat", {"a": 1, "A": 2, "b": 3})
    assert [read(folder / "m.mat", default_key=role) for role in "AB"] == [[[2]], [[3]]]
    scipy.io.savemat(folder / "m.mat", {"a": 1})
    with pytest.raises(InputError, match="no variable 'B'"):
        read_matrix(folder / "m.mat", default_key="B")


def test_plain_hdf5(tmp_path):
    h5py, path = pytest.importorskip("h5py"), tmp_path / "plant.h5"
    with h5py.File(path, "w") as file:
        file["plant/A"], file["R"], file["loop"] = M, 2.0, h5py.SoftLink("/")
        file.create_dataset("huge", (10**7, 10**7), float, chunks=(10, 10))
        for name in ("csc", "unknown"):
            for part in ("data", "indices", "indptr"):
                file[f"{name}/{part}"] = getattr(scipy.sparse.csc_array(M), part)
        file["csc"].attrs.update(format="csc", shape=M.shape)
    assert read(path, "/plant/A") == read(path, "plant.A") == read(path, "csc") == M.tolist()
    assert read(path, default_key="R") == 2
    for key, message in {"huge": "memory", "unknown": "how it is stored"}.items():
        with pytest.raises(InputError, match=message):
            read_matrix(path, key)


@pytest.mark.parametrize("suffix", [".mat", ".txt"])
def test_octave_s_text(folder, suffix):
    (path := folder / f"m{suffix}").write_text(OCTAVE, newline="\r\n")
    for name, (*_, expected) in VARIABLES.items():
        assert read(path, name) == np.asarray(expected).tolist()
    assert read(path, "sys.A") == [[9]]
    assert scipy.sparse.issparse(read_matrix(path, "S"))
    with pytest.raises(InputError, match="'c' is a cell array"):
        read_matrix(path, "c")


def test_a_mat_file_saved_as_ascii(folder):
    np.savetxt(folder / "m.mat", M)
    assert read(folder / "m.mat") == M.tolist()


def test_gzipped_matrix_market(folder):
    packed = gzip.compress(f"{BANNER}1 2 1\n% a note\n1 2 +1.5e+1".encode())
    (folder / "m.mtx.gz").write_bytes(packed)
    assert read(folder / "m.mtx.gz") == [[0, 15]]
    (folder / "m.mtx.gz").write_bytes(packed[:-5])
    with pytest.raises(InputError, match="damaged"):
        read_matrix(folder / "m.mtx.gz")


@pytest.mark.parametrize("entry", ["1 1 1e", "1 1 1 5", "1 1 1.5.2", "1 1 2x", "1.5 1 1", "1 1"])
def test_what_scipy_would_cut_short_is_refused(folder, entry):
    (folder / "m.mtx").write_text(f"{BANNER}2 2 2\n2 2 1\n\n{entry}\n")
    with pytest.raises(InputError, match=f"line 5: '{entry}'"):
        read_matrix(folder / "m.mtx")


def test_a_fraction_in_a_matrix_of_integers_is_kept(folder):
    (folder / "m.mtx").write_text(BANNER.replace("real", "integer") + "1 1 1\n1 1 2.5")
    assert read(folder / "m.mtx") == [[2.5]]


def assert_read_or_refused(path, key=None):
    try:
        matrix = read_matrix(path, key)
    except InputError as error:
        assert path.name in str(error)
    else:
        assert matrix.dtype == float and matrix.ndim == 2 and np.isfinite(matrix.sum())


@settings(max_examples=300)
@given(
    st.sampled_from(["coordinate", "array"]),
    st.sampled_from(["real", "integer", "complex", "pattern"]),
    st.sampled_from(["general", "symmetric", "skew-symmetric", "hermitian"]),
    st.sampled_from(["1 1", "2 2", "2 1", "2 2 1", "2 2 2", "1 1 0", "", "9" * 15 + " 1 1"]),
    st.lists(
        st.lists(st.sampled_from([*"1112-%é", "0", "9" * 15, "1e999"]), max_size=4), max_size=4
    ),
)
def test_any_matrix_market_text(folder, layout, field, symmetry, size, lines):
    banner = f"%%MatrixMarket matrix {layout} {field} {symmetry}"
    (folder / "m.mtx").write_text("\n".join([banner, size, *map(" ".join, lines)]), "utf-8")
    assert_read_or_refused(folder / "m.mtx")


@settings(max_examples=300)
@given(
    st.sampled_from([*VARIABLES, "sys.A", "c"]),
    st.integers(0, 90),
    st.sampled_from(["", "0", "-1", "9" * 14, "NA", "\n", "# ", "1e999", "(", "nan "]),
)
def test_any_damage_to_octave_s_text(folder, key, offset, text):
    place = OCTAVE.rindex(f"# name: {key.partition('.')[0]}\n") + offset
    (folder / "m.mat").write_text(OCTAVE[:place] + text + OCTAVE[place + 1 :])
    assert_read_or_refused(folder / "m.mat", key)


@settings(max_examples=300)
@given(st.sampled_from(["s.A", "s.t.S"]), st.integers(128, 600), st.integers(0, 255))
def test_any_damage_to_a_struct(folder, key, place, byte):
    scipy.io.savemat(folder / "m.mat", {"s": {"A": M, "t": {"S": scipy.sparse.csc_array(M)}}})
    data = (folder / "m.mat").read_bytes()
    (folder / "m.mat").write_bytes(data[:place] + bytes([byte]) + data[place + 1 :])
    assert_read_or_refused(folder / "m.mat", key)
