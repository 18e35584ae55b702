"""Every registered term, alone, against finite differences at fixed orbitals."""

import numpy as np
import pytest
from scipy.special import eval_legendre

from aiida_dfpt_krylov.engine.model import Model
from aiida_dfpt_krylov.engine.pseudos import load_pseudopotential
from aiida_dfpt_krylov.engine.terms import libxc
from aiida_dfpt_krylov.engine.terms.base import DensityTerm, OrbitalTerm
from aiida_dfpt_krylov.engine.terms.hartree import Hartree
from aiida_dfpt_krylov.engine.terms.projectors import solid_harmonics
from aiida_dfpt_krylov.engine.terms.registry import TERMS
from tests.engine.systems import FCC, crystal, system
from tests.engine.term_checks import CHECKS, Probe, check_density_derivatives, check_strain_derivative
from tests.pseudos.upf_writer import write_upf

EVERYTHING = Model("pbe", dispersion=True, two_dimensional=True, hubbard_u=(0.3, None))
LATTICE = [[6.0, 0.3, 0.0], [0.5, 5.5, 0.2], [-0.4, 0.1, 7.0]]
POSITIONS = [[0.03, 0.1, -0.02], [0.4, 0.55, 0.47]]


@pytest.fixture(scope="module")
def atoms(tmp_path_factory):
    """One with a core charge and atomic orbitals, one with d projectors."""
    path = write_upf(
        tmp_path_factory.mktemp("upf") / "Si.upf", "Si", "GTH-PBE", core_charge=0.6, orbitals=[(1, 2, 1.3)]
    )
    return [load_pseudopotential("Si", path), load_pseudopotential("As", "GTH-PBE-q5")]


def term_of(of, name):
    return next(term for term in of.terms if term.name == name)


@pytest.mark.parametrize(
    ("kind", "check"),
    [(kind, check) for kind in TERMS for family, check in CHECKS if issubclass(kind, family)],
    ids=lambda item: item.__name__,
)
def test_derivatives_of_every_term(atoms, kind, check):
    check(Probe(system(crystal(LATTICE, atoms, POSITIONS, [1.0, -0.5]), EVERYTHING, symmetry=False), kind))


def test_every_term_enters_the_hamiltonian_in_one_way():
    assert all(issubclass(kind, DensityTerm) != issubclass(kind, OrbitalTerm) for kind in TERMS)


@pytest.mark.parametrize("forgotten", sorted(DensityTerm.__abstractmethods__))
def test_a_term_that_forgets_a_derivative_cannot_be_used(monkeypatch, forgotten):
    methods = {name: getattr(Hartree, name) for name in DensityTerm.__abstractmethods__ - {forgotten}}
    monkeypatch.setattr("aiida_dfpt_krylov.engine.system.TERMS", [*TERMS, type("Forgetful", (DensityTerm,), methods)])
    with pytest.raises(TypeError, match=forgotten):
        _ = system(crystal(7.0 * FCC, ["H"], [[0, 0, 0]])).terms


@pytest.mark.parametrize("moments", [None, [1.5, -0.5]])
@pytest.mark.parametrize("functional", ["lda", "pbe", "pbesol"])
def test_every_functional_with_and_without_spin(atoms, functional, moments):
    of = system(crystal(LATTICE, atoms, POSITIONS, moments), functional, symmetry=False)
    probe = Probe(of, type(term_of(of, "xc")))
    check_density_derivatives(probe)
    check_strain_derivative(probe)


def test_ewald_gives_the_madelung_constant_of_the_fcc_wigner_crystal():
    of = system(crystal(7.0 * FCC, ["H"], [[0.1, 0.2, 0.3]]))
    radius = (3 * of.crystal.volume / (4 * np.pi)) ** (1 / 3)
    assert term_of(of, "ewald").of_density(None)[0] * radius == pytest.approx(-0.895873615, abs=1e-8)


@pytest.mark.parametrize("degree", range(4))
def test_harmonics_obey_the_addition_theorem(degree):
    directions = np.random.default_rng(degree).standard_normal((9, 3))
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    values = solid_harmonics(degree, 2 * directions) / 2**degree
    expected = (2 * degree + 1) / (4 * np.pi) * eval_legendre(degree, directions @ directions.T)
    np.testing.assert_allclose(values.T @ values, expected, atol=1e-13)


@pytest.mark.parametrize("functional", ["pbe", "pbesol"])
@pytest.mark.parametrize("order", [1, 2])
def test_the_functional_has_its_limit_where_the_gradients_of_the_two_spins_cancel(functional, order):
    sigma = 1e-3 * np.array([[1, 1], [-1, -1 + 1e-6], [1, 1]])
    for exactly, nearly in (part.T for part in libxc.evaluate(functional, order, np.tile([[0.03], [0.02]], 2), sigma)):
        np.testing.assert_allclose(exactly, nearly, rtol=2e-4)
