import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aiida_dfpt_krylov.engine.basis.spinors import TIME_REVERSAL, time_reversed
from aiida_dfpt_krylov.engine.linalg.anderson import Anderson
from aiida_dfpt_krylov.engine.linalg.cg import BreakdownError, conjugate_gradients
from aiida_dfpt_krylov.engine.linalg.davidson import lowest_eigenpairs
from aiida_dfpt_krylov.engine.linalg.gmres import inexact_gmres
from aiida_dfpt_krylov.engine.linalg.subspaces import KramersPairs

seeded = settings(derandomize=True, deadline=None, max_examples=30)
seeds = st.integers(0, 2**32 - 1)


def complex_normal(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def with_spectrum(rng, values):
    vectors = np.linalg.qr(complex_normal(rng, len(values), len(values)))[0]
    return (vectors * values) @ vectors.conj().T


def perturbed_solve(seed, restart, tolerance, smallest, excess=1.0):
    """The true residual when every product is wrong by `excess` times all it may be, always the same way."""
    rng = np.random.default_rng(seed)
    matrix = np.diag(np.geomspace(smallest, 3, 40)) + smallest * 0.03 * rng.standard_normal((40, 40))
    rhs, wrong = rng.standard_normal((2, 40))
    wrong /= np.linalg.norm(wrong)
    guess = rng.standard_normal(40) if seed % 2 else None
    *_, last = inexact_gmres(lambda v, error: matrix @ v + excess * error * wrong, rhs, tolerance, restart, guess)
    assert last.converged
    return np.linalg.norm(rhs - matrix @ last.solution)


@seeded
@given(seeds, st.integers(4, 30), st.integers(3, 11), st.sampled_from([0.02, 0.3, 1.5]))
def test_inexact_gmres_meets_its_tolerance(seed, restart, digits, smallest):
    assert perturbed_solve(seed, restart, 10.0**-digits, smallest) <= 10.0**-digits


def test_inexact_gmres_misses_when_products_are_worse_than_allowed():
    assert perturbed_solve(1, 30, 1e-8, 1.5, excess=30) > 1e-8


@seeded
@given(seeds, st.integers(1, 8), st.sampled_from([12, 30, 90]))
def test_davidson_finds_the_lowest_pairs_through_degeneracies(seed, count, size):
    rng = np.random.default_rng(seed)
    values = np.repeat(np.arange(size // 3), 3) * 0.3
    matrix = with_spectrum(rng, values)
    found = lowest_eigenpairs(
        lambda rows: rows @ matrix.T, lambda rows, _: rows, complex_normal(rng, count, size), lambda e: 1e-11 + 0 * e
    )
    np.testing.assert_allclose(found.values, values[:count], atol=1e-11)
    np.testing.assert_allclose(found.vectors @ matrix.T, found.values[:, None] * found.vectors, atol=1e-11)
    np.testing.assert_allclose(found.vectors @ found.vectors.conj().T, np.eye(count), atol=1e-12)


@seeded
@given(seeds, st.sampled_from([2, 4, 10]), st.sampled_from([6, 20, 50]), st.sampled_from([0.0, 0.1]))
def test_davidson_on_kramers_pairs_applies_the_operator_to_half_of_them(seed, count, half, mixing):
    """Without mixing the matrix is diagonal, with levels of two, four and six."""
    rng, applied = np.random.default_rng(seed), []
    noise = mixing * complex_normal(rng, 2 * half, 2 * half)
    matrix = np.diag(np.tile(np.sqrt(np.arange(half)).round(), 2)) + noise + noise.conj().T
    flip = np.kron(TIME_REVERSAL, np.eye(half))
    matrix += flip @ matrix.conj() @ flip.T
    guess = complex_normal(rng, count, 2 * half)

    def solved(subspaces):
        applied.append(0)

        def apply(rows):
            applied[-1] += len(rows)
            return rows @ matrix.T

        return lowest_eigenpairs(apply, lambda r, _: r, guess, lambda values: 1e-9 + 0 * values, subspaces=subspaces)

    found, plain = solved(KramersPairs(time_reversed)), solved(None)
    assert found.converged and plain.converged and applied[0] < 0.7 * applied[1]
    np.testing.assert_allclose(found.values, np.linalg.eigvalsh(matrix)[:count], atol=1e-10)
    np.testing.assert_allclose(found.vectors.conj() @ found.vectors.T, np.eye(count), atol=1e-10)
    np.testing.assert_allclose(found.vectors @ matrix.T, found.values[:, None] * found.vectors, atol=2e-9)


def test_each_equation_of_a_block_stops_at_its_own_tolerance():
    rng = np.random.default_rng(0)
    matrix, rhs = with_spectrum(rng, np.linspace(1, 20, 60)), complex_normal(rng, 4, 60)
    tolerances, applied = np.array([1e-2, 1e-10, 100, 1e-6]), []

    def apply(vectors, rows):
        applied.extend(rows)
        return vectors @ matrix.T

    residuals = rhs.copy()
    solutions, iterations = conjugate_gradients(apply, lambda vectors, _: vectors.copy(), residuals, tolerances)
    np.testing.assert_allclose(residuals, rhs - solutions @ matrix.T, atol=1e-13)
    assert (np.linalg.norm(residuals, axis=1) <= tolerances).all()
    assert 0 == iterations[2] < iterations[0] < iterations[3] < iterations[1]
    assert np.bincount(applied).tolist() == iterations.tolist()


def test_an_indefinite_operator_is_an_error():
    with pytest.raises(BreakdownError):
        conjugate_gradients(lambda v, _: -v, lambda v, _: v.copy(), np.ones((1, 3), complex), np.array([1e-8]))


def test_anderson_solves_a_linear_problem_sooner_with_a_shared_history():
    rng = np.random.default_rng(0)
    matrix, rhs = with_spectrum(rng, np.linspace(0.2, 5, 12)), complex_normal(rng, 4, 12)
    mixer, iterate = Anderson(20, real=False), np.zeros_like(rhs)
    for _ in range(4):  # three steps of four rows span all twelve dimensions
        iterate = mixer.advance(iterate, rhs - iterate @ matrix.T, lambda residual: 0.3 * residual)
    np.testing.assert_allclose(iterate @ matrix.T, rhs, atol=1e-8)
