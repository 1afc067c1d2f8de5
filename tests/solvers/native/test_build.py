"""Building the kernels, and what happens without them."""

import shutil

import pytest

import sdre
from solvers.matrices import native
from solvers.matrices.native import build

load = native.compiled.__wrapped__


@pytest.fixture
def copy(tmp_path, monkeypatch):
    """A copy of the C source, with nothing built."""
    for name in ("source", "riccati"):
        shutil.copytree(build.HERE / name, tmp_path / name)
    monkeypatch.setattr(build, "HERE", tmp_path)
    monkeypatch.setattr(build, "BUILT", tmp_path / "built")
    monkeypatch.setattr(build, "FLAGS", [*build.FLAGS, "-O0", "-Wall", "-Wextra", "-Werror"])
    monkeypatch.setattr(build, "LEVELS", ("",))
    monkeypatch.delenv("SDRE_KERNELS", raising=False)
    return tmp_path


@pytest.mark.filterwarnings("error")
def test_without_a_build_numpy_serves_unless_the_kernels_are_demanded(copy, monkeypatch):
    assert load() is None
    for mode, message in (("now", "were not built"), ("fast", "SDRE_KERNELS")):
        monkeypatch.setenv("SDRE_KERNELS", mode)
        with pytest.raises(sdre.InputError, match=message):
            load()


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no compiler")
def test_a_stale_build_is_not_used(copy, monkeypatch):
    build.build(build.BUILT)
    assert load() is not None
    with (copy / "riccati" / "newton.h").open("a") as file:
        file.write("\n")
    with pytest.warns(sdre.SdreWarning, match="other C source.*make kernels"):
        assert load() is None
    monkeypatch.setenv("SDRE_KERNELS", "off")
    assert load() is None


def test_a_damaged_build_is_warned_of(copy):
    build.BUILT.mkdir()
    build.library_paths(build.BUILT)[0].write_text("not a library")
    with pytest.warns(sdre.SdreWarning, match="do not load"):
        assert load() is None


@pytest.mark.parametrize(("CC", "message"), [("absent", "install GCC"), ("false", "false")])
def test_a_missing_or_broken_compiler_is_named(copy, monkeypatch, CC, message):
    monkeypatch.setenv("CC", CC)
    with pytest.raises(build.BuildError, match=message):
        build.build(build.BUILT)
    assert load() is None
