"""The pseudo-atom against a finite-difference solver, and the cutoffs that are measured on it."""

import numpy as np
import pytest
from ase.build import bulk
from ase.data import atomic_numbers, chemical_symbols
from scipy.linalg import eigh

from aiida_dfpt_krylov.engine.pseudos import default_name, load_pseudopotential
from aiida_dfpt_krylov.engine.pseudos.atom import RADIUS, X_ALPHA, PseudoAtom, valence_configuration
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.runner import run
from aiida_dfpt_krylov.job.pseudos import cutoffs
from aiida_dfpt_krylov.job.pseudos.cutoffs import CRITERIA, measure_cutoffs, recommended_cutoff_ha
from tests.pseudos.upf_writer import gth_local, gth_projectors, write_upf


def finite_difference_density(gth, q, points=300):
    step = RADIUS / (points + 1)
    r = step * np.arange(1, points + 1)
    kinetic = (np.eye(points) - np.eye(points, k=1) / 2 - np.eye(points, k=-1) / 2) / step**2
    charge = np.zeros(points)
    for _ in range(25):
        hartree = (1 / np.maximum.outer(r, r)) @ charge
        exchange = -1.5 * X_ALPHA * np.cbrt(3 * charge / (4 * np.pi**2 * r**2 * step))
        output = 0
        for ell, (count, channel) in enumerate(zip(gth.electrons, gth.channels, strict=True)):
            p = np.array([r * p for momentum, p in gth_projectors(gth, r) if momentum == ell])
            potential = gth_local(gth, r) + hartree + exchange + ell * (ell + 1) / (2 * r**2)
            hamiltonian = kinetic + np.diag(potential) + step * p.T @ channel.coupling @ p
            output += count * eigh(hamiltonian, subset_by_index=[0, 0])[1][:, 0] ** 2
        charge += 0.4 * (output - charge)
    return np.sinc(np.outer(q, r) / np.pi) @ charge


def test_density_matches_a_finite_difference_solver():
    gth, q = load_pseudopotential("Si", "GTH-PADE"), np.linspace(0, 6, 25)
    assert gth.valence_density(q) == pytest.approx(finite_difference_density(gth, q), abs=3e-3)


def test_energy_error_falls_with_the_cutoff():
    gth = load_pseudopotential("C", "GTH-PBE")
    errors = PseudoAtom(gth, gth.electrons, 300, 1e-4).energy_errors(np.arange(10.0, 120, 10))
    assert (np.diff(errors) < 0).all() and errors[0] > 0.1 and 0 < errors[-1] < 1e-5


@pytest.mark.parametrize(("element", "cutoffs_ha"), [("He", [30, 50, 80]), ("C", [20, 30, 45])])
def test_energy_error_is_that_of_plane_waves(element, cutoffs_ha, tmp_path):
    job = {
        "task": "scf",
        "structure": bulk(element, "fcc", a=5.2),
        "model": {"functional": "lda", "smearing": "gaussian"},
        "scf": {"tolerance": 1e-4},
    }
    energies = [
        run(make_job(job | {"basis": {"ecut_ha": ecut, "kpoints": [2, 2, 2]}}), tmp_path).results["energy_ha"]
        for ecut in cutoffs_ha
    ]
    gth = load_pseudopotential(element, "GTH-LDA")
    errors = PseudoAtom(gth, gth.electrons, 450, 1e-3).energy_errors(np.array(cutoffs_ha))
    assert np.diff(errors) == pytest.approx(np.diff(energies), rel=0.1)


@pytest.mark.parametrize("element", ["H", "O", "Mg", "Ti", "Fe", "Ga", "Ba", "Hf", "Tl", "Bi"])
def test_configuration_from_the_valence_is_that_of_the_table(element):
    gth = load_pseudopotential(element, "GTH-PBE")
    assert valence_configuration(atomic_numbers[element], gth.valence) == [*gth.electrons, 0, 0, 0][:4]


@pytest.mark.parametrize("functional", ["lda", "pbe"])
def test_every_default_up_to_radon_has_rising_cutoffs(functional):
    for element in chemical_symbols[1:87]:
        fast, balanced, stringent = (
            recommended_cutoff_ha(element, default_name(element, functional), protocol) for protocol in CRITERIA
        )
        assert fast < balanced < stringent


@pytest.mark.parametrize(("element", "name"), [("Si", "GTH-LDA"), ("O", "GTH-PBE"), ("Cu", "GTH-PBE")])
def test_table_is_current_and_a_upf_file_gets_the_same(tmp_path, element, name):
    shipped = {protocol: recommended_cutoff_ha(element, name, protocol) for protocol in CRITERIA}
    assert measure_cutoffs(load_pseudopotential(element, name)) == shipped
    path = write_upf(tmp_path / "same.upf", element, name)
    assert {p: recommended_cutoff_ha(element, path, p) for p in CRITERIA} == pytest.approx(shipped, abs=2)


def test_a_pseudopotential_harder_than_every_reference_has_no_value(tmp_path, monkeypatch):
    monkeypatch.setattr(cutoffs, "REFERENCE_CUTOFFS_HA", (150.0,))
    assert recommended_cutoff_ha("Na", write_upf(tmp_path / "Na.upf", "Na", "GTH-PBE-q9"), "fast") is None
