import numpy as np
import pytest
import scipy.linalg
import scipy.special

from benchmarks import decay_example
from sdre.analysis import structure
from sdre.analysis.decay import offdiagonal_singular_values
from sdre.analysis.zolotarev import EnclosingSet, enclosing_disc
from solvers.equation.equation import Equation


def by_every_svd(M):
    spectra = [scipy.linalg.svdvals(M[cut:, :cut]) for cut in range(1, len(M))]
    return np.max([np.pad(values, (0, len(M) // 2 - len(values))) for values in spectra], axis=0)


@pytest.mark.parametrize("kind", ["kernel", "band", "complex", "corner"])
def test_the_sweep_agrees_with_an_svd_of_every_block(kind):
    rng = np.random.default_rng(0)
    x, noise = np.sort(rng.random(61)), rng.standard_normal((61, 61))
    M = {
        "kernel": 1 / (0.01 + np.abs(x[:, None] - x)) / 100,
        "band": np.triu(noise, -3),
        "complex": noise + 1j * noise.T,
        "corner": np.eye(61, k=-60),
    }[kind]
    expected = by_every_svd(M)
    values, every_cut = offdiagonal_singular_values(M, 1e-11)
    assert every_cut
    np.testing.assert_allclose(values, expected[expected > 1e-11], rtol=1e-9, atol=3e-12)


def test_a_high_rank_is_sampled_and_says_so():
    M = np.random.default_rng(0).standard_normal((140, 140))
    values, every_cut = offdiagonal_singular_values(M, 1e-11)
    assert not every_cut
    assert np.all(scipy.linalg.svdvals(M[70:, :70]) <= values + 1e-10)
    assert np.all(values <= by_every_svd(M) + 1e-10)


@pytest.mark.parametrize("degree", [1, 4, 12])
def test_the_interval_bound_is_nearly_attained_by_zolotarevs_function(degree):
    near, far = 1e-2, 3.0
    modulus = 1 - (near / far) ** 2
    angles = (np.arange(degree) + 0.5) / degree * scipy.special.ellipk(modulus)
    zeros = far * scipy.special.ellipj(angles, modulus)[2]
    z = np.geomspace(near, far, 2000)[:, None]
    attained = np.abs(np.prod((z - zeros) / (z + zeros), axis=1)).max() ** 2
    assert (
        attained
        <= EnclosingSet(near, far).zolotarev(np.array(degree)) * (1 + 1e-9)
        <= 1.01 * attained
    )


def test_the_disc_holds_the_numerical_range():
    A = np.triu(np.random.default_rng(0).standard_normal((8, 8))) - 4 * np.eye(8)
    disc = enclosing_disc(A)
    assert disc.near > 0
    for turn in np.exp(1j * np.linspace(0, 2 * np.pi, 60)):
        shifted = turn * (A + (disc.far + disc.near) / 2 * np.eye(8))
        assert np.linalg.eigvalsh(shifted + shifted.conj().T)[-1] <= disc.far - disc.near


@pytest.mark.parametrize("case", [decay_example.real_case, decay_example.circle_case])
def test_the_papers_example_lies_under_its_bounds(case):
    _, measured, bounds = case(500)
    assert measured[-1] < 1e-10
    for bound in bounds.values():
        assert bound[-1] < 1e-10
        assert np.all(measured <= bound[: len(measured)])


def test_the_real_form_of_the_complex_example_agrees_with_scipy():
    A = np.diag(-1.1 + np.exp(2j * np.pi * np.arange(40) / 40))
    X = scipy.linalg.solve_continuous_are(A, np.eye(40), decay_example.weight(40), np.eye(40))
    measured = decay_example.circle_case(40).measured
    expected = by_every_svd(X)[: len(measured)] / np.linalg.norm(X, 2)
    np.testing.assert_allclose(measured, expected, atol=1e-12)


def test_the_analysis_finds_the_papers_interval_by_itself():
    A = -np.diag(np.logspace(-3, 0, 100))
    report = structure(Equation(A, 1.0, decay_example.weight(100)))
    published = decay_example.real_case(100).bounds["interval"]
    np.testing.assert_allclose(report.singular_value_bounds["interval"], published)


def test_the_example_writes_its_figure_and_table(tmp_path, monkeypatch):
    monkeypatch.setattr(decay_example, "SIZE", 60)
    text = decay_example.report(tmp_path / "pictures" / "decay.png")
    assert "(pictures/decay.png)" in text and "Every measured value lies under" in text
    assert (tmp_path / "pictures" / "decay.png").read_bytes().startswith(b"\x89PNG")
