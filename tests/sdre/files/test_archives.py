"""One flipped bit, anywhere in an .npz file, gives our own error or the right data."""

import numpy as np
import pytest
import scipy.sparse

import sdre
from sdre.files.matrices import read_matrix
from sdre.simulation.recording.checkpoints import Checkpoints

# More than zipfile reads ahead, so that NumPy sees the header before any checksum is compared.
LONG = np.arange(5000.0)


def survives(path, read, places=None, bits=None):
    """By default one bit of every byte, and each bit in turn."""
    whole, right, refusals = path.read_bytes(), read(), 0
    for place in places or range(len(whole)):
        for bit in bits or [place % 8]:
            damaged = bytearray(whole)
            damaged[place] ^= 1 << bit
            path.write_bytes(damaged)
            try:
                np.testing.assert_equal(read(), right)
            except sdre.InputError as error:
                assert "damaged" in str(error).replace(str(path), "")
                assert "pickle" not in str(error).replace(str(path), "")
                refusals += 1
    assert refusals


def test_a_checkpoint(tmp_path):
    checkpoints = Checkpoints(tmp_path / "c.npz", 60, "same", resume=True)
    checkpoints.write({"t": np.array(0.5), "y": np.array([1.0, 2.0])})
    survives(checkpoints.path, checkpoints.read)
    checkpoints.write({"t": np.array(0.5), "y": np.array([1.0, 2.0])})
    directory = checkpoints.path.read_bytes().index(b"PK\x01\x02")
    survives(checkpoints.path, checkpoints.read, range(directory, directory + 46), range(8))


def test_the_header_of_a_long_array(tmp_path):
    checkpoints, path = Checkpoints(tmp_path / "c.npz", 60, "same", True), tmp_path / "c.npz"
    for read in (checkpoints.read, lambda: read_matrix(path, "y")):
        checkpoints.write({"y": LONG})
        header = path.read_bytes().rindex(b"\x93NUMPY")
        survives(path, read, range(header, header + 76), [0, 2, 7])


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_a_matrix_file(tmp_path, save):
    save(path := tmp_path / "m.npz", stiffness=np.eye(2), A=np.ones((2, 2)))
    survives(path, lambda: read_matrix(path, default_key="A"))


def test_a_sparse_matrix_file(tmp_path):
    scipy.sparse.save_npz(path := tmp_path / "m.npz", scipy.sparse.eye_array(2, format="csr"))
    survives(path, lambda: read_matrix(path).toarray(), range(0, path.stat().st_size, 3))


def test_a_saved_run(tmp_path):
    model = sdre.LinearModel(1, 1, 1)
    sdre.simulate(model, [1], t_final=1, samples=2).save(tmp_path / "run", plots=False)
    path = tmp_path / "run/trajectory.npz"
    whole = path.read_bytes()

    def read():
        run = sdre.load(tmp_path / "run")
        return run.summary(), run.y, run.u, run.history, run.uncontrolled.y

    # The lengths of the directory's comments, which can hide the members after them.
    hiding = [at + 33 for at in range(len(whole)) if whole.startswith(b"PK\x01\x02", at)]
    survives(path, read, [*range(0, len(whole), 37), *hiding])
