"""Task `bands`, against Quantum ESPRESSO, dense diagonalisation and sums that are known exactly."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk, graphene

from aiida_dfpt_krylov.analysis.paths import standard_path
from aiida_dfpt_krylov.analysis.tetrahedra import states_below, tetrahedra
from aiida_dfpt_krylov.engine.basis.kpoints import Mesh, centred
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.scf.resample import levels_at
from aiida_dfpt_krylov.job.planning.files import make_job, merge
from aiida_dfpt_krylov.job.planning.runner import run, save
from aiida_dfpt_krylov.structures import as_structure
from tests.engine.systems import dense_hamiltonian, ground_state

SILICON = {
    "task": "bands",
    "structure": as_structure(bulk("Si", a=5.4)).plain(),
    "model": {"functional": "lda"},
    "basis": {"ecut_ha": 6, "kpoints": [4, 4, 4], "fft_size": [18, 18, 18]},
    "bands": {"dos_kpoints": [4, 4, 4], "path_spacing_per_angstrom": 0.2},
}
ESPRESSO_EV = {
    (0.0, 0.0, 0.0): [-5.6417, 6.3146, 6.3146, 6.3146, 8.8680, 8.8680, 8.8680, 10.0139],
    (0.5, 0.0, 0.5): [-1.4672, -1.4672, 3.3587, 3.3587, 6.9497, 6.9497, 16.4053, 16.4053],
    (0.5, 0.5, 0.5): [-3.2286, -0.7456, 5.0644, 5.0644, 7.9418, 9.6741, 9.6741, 13.8492],
}
"""From pw.x 7.5 on the same job, with the GTH pseudopotential tabulated by `upf_writer`."""


def bands(folder, **keys):
    return run(make_job(merge(SILICON, keys)), folder)


def other(atoms, ecut_ha, kpoints):
    return {"structure": atoms, "basis": {"ecut_ha": ecut_ha, "kpoints": kpoints, "fft_size": None}}


@pytest.fixture(scope="module")
def silicon(tmp_path_factory):
    return bands(tmp_path_factory.mktemp("silicon"))


def test_silicon_agrees_with_quantum_espresso(silicon, tmp_path):
    results, arrays = silicon.results, silicon.arrays
    for point, expected in ESPRESSO_EV.items():
        place = np.abs(arrays["electron_band_kpoints"] - point).sum(axis=1).argmin()
        assert arrays["electron_bands_ev"][place, :8] + results["energy_zero_ev"] == pytest.approx(expected, abs=5e-4)
    assert arrays["electron_band_tick_labels"].tolist() == ["Γ", "X", "U|K", "Γ", "L", "W", "X"]
    assert results["direct_gap_ev"] == pytest.approx(8.8680 - 6.3146, abs=5e-4) and not results["gap_is_direct"]
    assert results["conduction_minimum_kpoint"] == pytest.approx([0.42, 0, 0.42], abs=0.01)
    assert 0.4 < results["indirect_gap_ev"] < 6.9497 - 6.3146 and results["valence_maximum_kpoint"] == [0, 0, 0]

    energies, dos = arrays["electron_dos_energies_ev"], arrays["electron_dos_per_ev"]
    assert 0.02 * dos[energies < 0.2].sum() == pytest.approx(8)
    assert np.abs(dos[(energies > 0.02) & (energies < results["indirect_gap_ev"] - 0.02)]).max() < 1e-9
    assert tmp_path / "electronic_bands.png" in save(silicon, tmp_path)


def test_levels_equal_dense_diagonalisation_in_both_spins():
    state = ground_state("magnet").state
    points = np.vstack([np.outer(np.linspace(0, 0.5, 6), [1, 1, 1]), np.random.default_rng(1).uniform(-1, 1, (3, 3))])
    found = levels_at(state.hamiltonian(), points, 9, 1e-6)
    for spin, potential in enumerate(state.potential):
        dense = [dense_hamiltonian(state.system, state.system.waves_at(point), potential) for point in points]
        assert found[spin] == pytest.approx(np.array([np.linalg.eigvalsh(matrix)[:9] for matrix in dense]), abs=1e-9)


@pytest.mark.parametrize("sizes", [(24, 24, 24), (60, 60, 1)])
def test_tetrahedra_count_the_states_of_free_electrons_and_of_a_flat_band(sizes):
    squares, radii = (centred(Mesh(sizes).points()) ** 2).sum(axis=1), np.array([0.3, 0.4, 0.48])
    levels = np.column_stack([squares, np.full(len(squares), 0.2)])
    volumes = 4 * np.pi / 3 * radii**3 if sizes[2] > 1 else np.pi * radii**2
    assert states_below(levels, tetrahedra(sizes, np.eye(3)), radii**2) == pytest.approx(volumes + [0, 0, 1], rel=0.02)


def test_the_standard_path_is_the_same_in_any_cell_of_the_lattice():
    def corners(atoms):
        return np.linalg.norm(standard_path(as_structure(atoms), None).ends @ atoms.cell.reciprocal(), axis=2)

    atoms = bulk("Mg")
    skewed = atoms.copy()
    skewed.set_cell(np.array([[1, 0, 0], [3, -1, 0], [2, 1, 1]]) @ atoms.cell)
    assert corners(skewed) == pytest.approx(corners(atoms))


def test_a_magnetic_metal_holds_its_electrons_and_its_moment_below_the_fermi_level(tmp_path):
    model = {"magnetic_moments": [3], "temperature_ha": 0.01, "smearing": "gaussian", "pseudos": {"Fe": "GTH-PADE-q8"}}
    keys = other(bulk("Fe", a=3.0), 16, [6, 6, 6]) | {"model": model}
    job = merge(SILICON | {"basis": {}}, keys | {"bands": {"dos_kpoints": [8] * 3, "path": [[0, 0, 0], [0.5, 0, 0]]}})
    result = run(make_job(job), tmp_path)
    results, arrays = result.results, result.arrays
    below = arrays["electron_dos_energies_ev"] <= 0
    up, down = (0.02 * arrays[f"electron_dos_{spin}_per_ev"][below].sum() for spin in ("up", "down"))
    assert results["is_metal"] and results["indirect_gap_ev"] == 0 < results["dos_at_fermi_level_per_ev"]
    assert results["magnetization_mub"] > 1
    assert (up + down, up - down) == pytest.approx((8, results["magnetization_mub"]), abs=0.15)


def test_a_sheet_whose_mesh_misses_the_dirac_point_is_found_out(tmp_path):
    keys = other(graphene("Si2", a=3.85, vacuum=4.5), 3, [2, 2, 1]) | {"bands": {"dos_kpoints": [2, 2, 1]}}
    result = run(make_job(merge(SILICON | {"basis": {}}, keys)), tmp_path)
    assert result.arrays["electron_band_tick_labels"].tolist() == ["Γ", "M", "K", "Γ"]
    assert result.results["is_metal"] and any("semimetal" in warning for warning in result.results["warnings"])


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"n_bands": 4}, "at least 5"), ({"n_bands": 500}, "at most"), ({"path": [[0, 0, 0]] * 2}, "same point")],
)
def test_refusals(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        bands(tmp_path, bands=keys)


def test_ranks_that_run_out_of_time_go_on_to_the_same_bands(silicon, tmp_path):
    def attempt(**resources):
        (tmp_path / "job.json").write_text(json.dumps(SILICON | {"resources": resources}))
        tools = Path(sys.executable).parent
        command = [tools / "mpiexec", "-n", "2", tools / "dfpt-krylov-engine", "job.json", "--json", "--folder", "."]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120, check=False)
        return json.loads(done.stdout), done.stderr

    bands(tmp_path, bands={"path": [[0, 0, 0], [0.1, 0, 0]], "dos_kpoints": [1, 1, 1]})  # leaves the ground state
    assert bands(tmp_path, resources={"max_wallclock_seconds": 1e-6}).results["status"] == "out_of_time"
    results, progress = attempt()
    assert results["converged"] and "going on from a checkpoint" in progress
    found = np.load(tmp_path / "results.npz")["electron_bands_ev"]
    assert found == pytest.approx(silicon.arrays["electron_bands_ev"], abs=2e-4)


def test_through_aiida(silicon, profile):
    from aiida import orm

    from aiida_dfpt_krylov.runtime.foreground import run_in_foreground
    from aiida_dfpt_krylov.workflows import BandsWorkChain

    overrides = {key: value for key, value in SILICON.items() if key != "structure"}
    node = run_in_foreground(BandsWorkChain.get_builder_from_protocol(SILICON["structure"], overrides=overrides))
    assert node.outputs.output_parameters["direct_gap_ev"] == pytest.approx(silicon.results["direct_gap_ev"], abs=1e-4)
    stored = node.outputs.output_electronic_bands
    assert isinstance(stored, orm.BandsData)
    assert stored.get_bands()[[0, -1]] == pytest.approx(silicon.arrays["electron_bands_ev"][[0, -1]], abs=2e-4)


def test_projections_count_the_electrons_of_each_shell_with_any_symmetry(silicon, tmp_path):
    arrays = silicon.arrays
    projected, is_filled = arrays["electron_pdos_per_ev"], arrays["electron_dos_energies_ev"] < 0.2
    assert arrays["electron_pdos_labels"].tolist() == ["Si s", "Si p"]
    assert (projected.sum(axis=1) <= arrays["electron_dos_per_ev"] + 1e-6).all()
    s, p = 0.02 * projected[is_filled].sum(axis=0) / 2
    assert 0.98 < (s + p) / 4 < 1 and 1 < s < 1.5
    lowest = np.flatnonzero(arrays["electron_dos_per_ev"])[1]  # By symmetry, the level at Gamma has no p.
    assert projected[lowest, 0] > 3 * projected[lowest, 1]
    whole = bands(tmp_path, basis={"symmetry": False}, bands={"path": [[0, 0, 0], [0.1, 0, 0]]}).arrays
    count = is_filled.sum()
    assert whole["electron_pdos_per_ev"][:count].sum(axis=0) == pytest.approx(projected[:count].sum(axis=0), rel=1e-3)
