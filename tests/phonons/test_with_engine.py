"""The two routes through the real engine, on the smallest crystals that show a complex q."""

import numpy as np
import pytest
from ase.build import bulk

from aiida_dfpt_krylov.job.execution.outcome import StepOutcome
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.runner import run


@pytest.mark.parametrize(("atoms", "points"), [(bulk("Si", a=5.43), 16), (bulk("Al", a=4.05), 12)], ids=["Si", "Al"])
def test_supercell_route_agrees_with_dfpt(atoms, points, tmp_path):
    job = {
        "task": "phonons",
        "structure": atoms,
        "model": {"functional": "lda"},
        "basis": {"ecut_ha": 5, "kpoints": [3, 3, 3], "fft_size": [points] * 3},
    }
    dfpt, supercell = (
        run(make_job(job | {"phonons": {route: [3, 1, 1]}}), tmp_path) for route in ("qmesh", "supercell")
    )
    assert dfpt.results["converged"] and supercell.results["converged"]
    assert dfpt.results["highest_frequency_thz"] > 3
    expected = np.array(dfpt.results["frequencies_corrected_thz"])
    assert np.array(supercell.results["frequencies_corrected_thz"]) == pytest.approx(expected, abs=0.02)
    key = "force_constants_raw_ha_bohr2"
    assert supercell.arrays[key] == pytest.approx(dfpt.arrays[key], abs=5e-5)


def test_the_grid_explains_the_violated_sum_rule_of_a_converged_run(tmp_path):
    job = {
        "task": "phonons",
        "structure": bulk("LiH", "rocksalt", a=4.0),
        "model": {"pseudos": "GTH", "smearing": "none"},
        "basis": {"ecut_ha": 7, "kpoints": [2, 2, 2]},
        "phonons": {"qmesh": [1, 1, 1]},
    }
    result = run(make_job(job), tmp_path)
    assert result.results["acoustic_sum_rule_violation_thz"] > 0.5
    pinning = StepOutcome.read(next(tmp_path.glob("qpoint*"))).arrays["grid_pinning"]
    assert result.arrays["force_constants_raw_ha_bohr2"].sum(axis=(0, 1)) == pytest.approx(pinning, rel=0.2, abs=1e-8)
    assert not any("does not explain" in text for text in result.results["warnings"])


def test_a_loose_ground_state_is_not_put_down_to_the_grid(tmp_path):
    job = {
        "task": "phonons",
        "structure": bulk("Si"),
        "model": {"functional": "lda", "pseudos": "GTH"},
        "basis": {"ecut_ha": 7, "kpoints": [2, 2, 2]},
        "scf": {"tolerance": 3e-2},
        "phonons": {"qmesh": [1, 1, 1]},
    }
    assert any("grid does not explain" in text for text in run(make_job(job), tmp_path).results["warnings"])
