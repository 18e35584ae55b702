import numpy as np
import pytest
from ase.build import bulk

from aiida_dfpt_krylov.data import to_atoms
from aiida_dfpt_krylov.reports import find_runs, render
from aiida_dfpt_krylov.workflows import DistortionsWorkChain, RelaxWorkChain, ScreeningWorkChain, results_of
from tests.job.samples import BCC_ALUMINIUM_JOB
from tests.workflows.cases import calculations, run, tiny

pytestmark = [pytest.mark.usefixtures("profile"), pytest.mark.slow]


def test_each_phase_is_stored_with_its_parent_and_its_mode():
    keys = {key: value for key, value in BCC_ALUMINIUM_JOB.items() if key not in ("structure", "protocol")}
    keys["distortions"] = {"max_atoms": 1}
    screening = run(ScreeningWorkChain.get_builder_from_protocol([bulk("Al", "bcc", a=3.2)], "fast", keys))
    assert screening.is_finished_ok, screening.exit_message
    (node,) = [child for child in screening.called if child.process_class is DistortionsWorkChain]
    results, phases = results_of(node), node.outputs.phases
    assert results["stable_space_group"] == "Fm-3m" and len(phases) == len(results["distortions"]) == 3
    stable = node.outputs.stable_structure
    np.testing.assert_allclose(stable.cell, results["stable_structure"]["cell_angstrom"])
    origin = stable.creator.inputs
    assert origin.parent == phases.phase_0 == node.outputs.output_structure
    assert origin.mode["elastic_eigenvalue_gpa"] < 0 and origin.relaxed.creator in calculations(node, "relax")
    for format in ("table", "csv", "json", "html", "latex", "cif"):
        assert "Fm-3m" in render(find_runs(task="distortions"), format).replace("$-$", "-")


def test_the_provenance_leads_from_the_exact_structure_to_the_noisy_one():
    noisy = bulk("Si", cubic=True)
    noisy.rattle(1e-3, seed=1)
    keys = tiny(symmetry_tolerance_angstrom=0.01, primitive=True)
    node = run(RelaxWorkChain.get_builder_from_protocol(noisy, "fast", keys))
    assert node.is_finished_ok, node.exit_message
    results, exact = results_of(node), calculations(node, "relax")[0].inputs.structure
    assert results["symmetrized_space_group"] == "Fd-3m" and 5e-4 < results["symmetry_shift_angstrom"] < 0.01
    assert len(exact.sites) == 2
    np.testing.assert_allclose(to_atoms(exact.creator.inputs.structure).positions, noisy.positions, atol=1e-9)
