"""Newton's corrections in the eigensolver, which only large cells take by themselves."""

from collections import Counter

import numpy as np
import pytest

from aiida_dfpt_krylov.engine.hamiltonian import KpointHamiltonian
from aiida_dfpt_krylov.engine.scf import bands
from aiida_dfpt_krylov.engine.scf.filling import RequiredBands
from tests.engine import test_models, test_spinors
from tests.engine.systems import ground_state

GENERAL = [0.1, 0.23, -0.31]
CASES = {
    "complex": (lambda: ground_state("insulator"), GENERAL),
    "real": (lambda: ground_state("insulator"), [0.5, 0, 0]),
    "magnet with a U": (lambda: test_models.solved("hubbard magnet"), GENERAL),
    "degenerate spinors": (lambda: test_spinors.solved("zinc blende"), [0, 0, 0]),
    "pairs of opposite waves": (lambda: test_spinors.solved("triclinic"), [0.5, 0, 0]),
    "Kramers pairs": (lambda: test_spinors.solved("hcp metal"), GENERAL),
}


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex64, 2e-4), (np.complex128, 1e-9), (np.complex128, 1e-12)])
@pytest.mark.parametrize("name", CASES)
def test_they_reach_the_dense_levels_in_fewer_steps_of_the_eigensolver(name, dtype, tolerance, monkeypatch):
    solved, point = CASES[name]
    state, steps, need = solved().state, Counter(), RequiredBands(6)
    waves, spin = state.system.waves_at(np.array(point, float)), state.system.n_spins - 1
    matrix = KpointHamiltonian(state.system, waves).apply(state.hamiltonian(), spin, np.eye(len(waves), dtype=complex))
    allowed = bands.allowed_residuals
    monkeypatch.setattr(bands, "allowed_residuals", lambda *given: steps.update([corrects]) or allowed(*given))
    monkeypatch.setattr(bands._Corrector, "pays", lambda *_: corrects)
    for corrects in (False, True):
        hamiltonian, block = state.hamiltonian(dtype), KpointHamiltonian(state.system, waves, dtype)
        found = bands.solve_bands(hamiltonian, block, spin, bands.random_orbitals(waves, 10), need, tolerance)
        steps["applications", corrects] = hamiltonian.applications
    levels, orbitals = found.energies[:6], found.orbitals[:6]
    np.testing.assert_allclose(levels, np.linalg.eigvalsh(matrix)[:6], atol=100 * np.finfo(dtype).eps)
    assert np.linalg.norm(orbitals @ matrix - levels[:, None] * orbitals, axis=1).max() < 1.02 * tolerance
    assert steps[True] < 0.8 * steps[False]
    assert steps["applications", True] > steps["applications", False], "those in single precision count too"
