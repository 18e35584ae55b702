"""The errors of a finished run, from what its steps found anyway."""

from typing import Any

import numpy as np

from aiida_dfpt_krylov.engine.units import GPA_PER_HARTREE_PER_BOHR3, KELVIN_PER_HARTREE, THZ_PER_HARTREE
from aiida_dfpt_krylov.job.accuracy.ladders import stated_sources
from aiida_dfpt_krylov.job.tasks.conductivity import ANHARMONIC_PREFIX
from aiida_dfpt_krylov.job.tasks.phonons import solved_qpoints
from aiida_dfpt_krylov.job.tasks.step import Step, of_kind
from aiida_dfpt_krylov.job.tasks.task import Run

Parts = dict[str, dict[str, float]]
"""By key of `accuracy`, then by source."""

_INTERPOLATION_PER_OUTER_SHELL = 0.8
_EPSILON_PER_ALIAS = 0.7
_EPSILON_PER_MISSING_HA = 1.0
_EPSILON_PER_SPRINGS = 0.2
"""The ground state's k mesh changes the potential that the field's bands are solved in."""
_EPSILON_PER_SQUARED_RESIDUAL = 0.2
_STIFFNESS_PER_SPRINGS = 3.0
_STIFFNESS_PER_NOISE = 1.5
_COUPLING_PER_HALVING = 0.4
_LEAST_FERMI_MESH_ERROR, _AT_KPOINTS_BOHR3 = 0.015, 1.4e6
"""A mesh and its half may agree by chance. The least error is for a supercell of this volume, and goes with the squared
spacing."""
_COUPLING_PER_OUTER_SHELL = 1.0
_CONDUCTIVITY_PER_COARSER_MESH, _LEAST_BOLTZMANN_MESH_ERROR, _AT_MODES = 1.0, 0.03, 20_000
"""Two meshes may agree by chance. The least error is for this many modes on the mesh, and goes with the spacing."""
_CONDUCTIVITY_PER_OUTER_CONSTANTS, _LEAST_RANGE_ERROR, _AT_ATOMS = 0.5, 0.04, 54
"""The outer constants may cancel by chance. The least error is for a supercell of this many atoms."""


def totals(parts: Parts) -> dict[str, float]:
    return {key: sum(own.values()) for key, own in parts.items()}


def error_parts(run: Run[Any]) -> Parts:
    """Raises Pending until the run is done. A source that the job fixes is left out, and a key with none left."""
    result = run.result
    estimator = _Estimator(run, result.results | result.arrays)
    found = {
        "frequency_thz": estimator.frequencies(),
        "epsilon_relative": estimator.epsilon(),
        "epsilon_static_relative": estimator.static_epsilon(),
        "elastic_relative": estimator.stiffness(),
        "lambda_relative": estimator.coupling(),
        "conductivity_relative": estimator.conductivity(),
    }
    fixed = stated_sources(run.settings)
    if "field_kpoints" not in estimator.of_field and "field_k_mesh" not in fixed:  # It is the ground state's mesh.
        for own in found.values():
            if "field_k_mesh" in own:
                own["k_mesh"] += own.pop("field_k_mesh")
    kept = {key: {name: float(part) for name, part in own.items() if name not in fixed} for key, own in found.items()}
    if "tc_rises_k" in result.arrays and (total := sum(kept["lambda_relative"].values())):
        rise = float(np.interp(total, result.arrays["lambda_larger_by"], result.arrays["tc_rises_k"]))
        kept["tc_k"] = {source: rise * part / total for source, part in kept["lambda_relative"].items()}
    return {key: own for key, own in kept.items() if own}


class _Estimator:
    """Each method gives one key's parts, or none if the run lacks that quantity."""

    def __init__(self, run: Run[Any], found: dict[str, Any]) -> None:
        from aiida_dfpt_krylov.job.accuracy import sources

        assert run.ground_state is not None
        self.sources, self.found, self.scf = sources, found, run.ground_state
        steps = [step for name, step in run.steps.items() if step.outcome and not name.startswith(ANHARMONIC_PREFIX)]
        self.field, self.strain, self.boltzmann = (
            next(iter(of_kind(steps, kind)), None) for kind in ("dielectric", "strain", "boltzmann")
        )
        self.of_field = self.field.results if self.field else {}
        responses = [step for step in steps if step.request.kind in ("qmesh", "qpoint", "dyson")]
        self.modes = self._modes(responses) if responses else None
        self.squares: dict[str, np.ndarray] = {}
        """By source, the errors of the squared frequencies."""
        if self.modes:
            self.squares = {
                "k_mesh": sources.k_mesh_errors(self.modes, self.scf, responses[0]),
                "cutoff": sources.cutoff_errors(self.modes, self.scf.request, "k_mesh" in stated_sources(run.settings)),
                "solver": sources.solver_errors(self.modes, responses),
            }

    def _modes(self, responses: list[Step]) -> Any:
        from aiida_dfpt_krylov.job.accuracy.modes import Modes

        structure = self.scf.request.final_structure()
        if responses[0].request.kind != "dyson":
            qpoints, constants, _ = zip(*(one for step in responses for one in solved_qpoints(step)), strict=True)
            return Modes(structure, qpoints, np.array(constants))
        repeats, count = responses[0].request.supercell, len(structure.symbols)
        phases = np.exp(2j * np.pi * np.array(self.found["qpoints"]) @ np.indices(repeats).reshape(3, -1))
        real_space = self.found["force_constants_ha_bohr2"].reshape(count, -1, count, 3, 3)
        return Modes(structure, self.found["qpoints"], np.einsum("qr,arbij->qaibj", phases, real_space))

    def frequencies(self) -> dict[str, float]:
        if not self.modes:
            return {}
        parts = {source: self.modes.largest_shift_thz(errors) for source, errors in self.squares.items()}
        if "band_outer_shell_thz" in self.found:
            parts["q_mesh"] = _INTERPOLATION_PER_OUTER_SHELL * self.found["band_outer_shell_thz"].max()
            if self.field and "largest_born_charge" in self.found:  # The longitudinal modes go with Z^2 / epsilon.
                raised = self.found["band_frequencies_thz"].max() - self.modes.frequencies[0].max()
                parts["field_k_mesh"] = max(raised, 0.0) * self.epsilon()["field_k_mesh"]
        return parts

    def epsilon(self) -> dict[str, float]:
        if not self.field:
            return {}
        request = self.field.request
        assert request.response is not None
        epsilon = np.abs(self.of_field["epsilon_infinity"]).max()
        # A shift of the levels counts against the mean gap, which goes with the inverse root of epsilon - 1.
        sensitivity = (1 - 1 / epsilon) * np.sqrt(max(epsilon - 1, 1))
        parts = {
            "k_mesh": _EPSILON_PER_SPRINGS * self.sources.k_mesh_share(self.scf),
            "field_k_mesh": _EPSILON_PER_ALIAS * self.sources.field_mesh_share(self.field),
            "cutoff": _EPSILON_PER_MISSING_HA * self.sources.missing_energies_ha(request).max(),
        }
        solver = _EPSILON_PER_SQUARED_RESIDUAL * request.response.tolerance**2
        return {source: sensitivity * part for source, part in parts.items()} | {"solver": solver}

    def static_epsilon(self) -> dict[str, float]:
        """The lattice's part goes with Z^2 over the squared frequencies of the polar modes."""
        if not self.modes or "epsilon_static" not in self.found:
            return {}
        whole, electronic, ionic = (
            np.abs(self.found[f"epsilon_{name}"]).max() for name in ("static", "infinity", "ionic")
        )
        charges = np.reshape(np.swapaxes(self.found["born_charges_corrected"], 1, 2), (-1, 3))
        parts = {source: (electronic + ionic) * part for source, part in self.epsilon().items()}
        for source, errors in self.squares.items():
            parts[source] += ionic * self.modes.mean_relative_error(errors, charges)
        return {source: part / whole for source, part in parts.items()}

    def stiffness(self) -> dict[str, float]:
        if not self.strain:
            return {}
        request, clamped = self.strain.request, np.abs(self.strain.results["elastic_clamped_gpa"]).max()
        assert request.response is not None
        volume = abs(np.linalg.det(request.final_structure().cell_bohr))
        k_mesh = _STIFFNESS_PER_SPRINGS * self.sources.k_mesh_share(self.scf)
        if self.scf.results["is_metal"]:
            k_mesh = max(k_mesh / 3, _STIFFNESS_PER_NOISE * self.strain.arrays["fermi_surface_noise"][0])
        parts = {
            "k_mesh": k_mesh,
            "cutoff": GPA_PER_HARTREE_PER_BOHR3 * self.sources.cutoff_stiffness_ha(request) / (volume * clamped),
            "solver": request.response.tolerance**2,
        }
        relaxed, unrelaxed = (
            np.array(self.found.get(f"{name}_gpa") or self.found[f"{name}_n_m"])
            for name in ("elastic", "elastic_clamped")
        )
        softening, largest = np.abs(unrelaxed - relaxed).max(), np.abs(relaxed).max()
        parts = {source: part * np.abs(unrelaxed).max() / largest for source, part in parts.items()}
        for source, errors in self.squares.items():
            assert self.modes is not None
            pushes = self.strain.arrays["internal_strain_ha_bohr"]
            parts[source] += softening / largest * self.modes.mean_relative_error(errors, pushes)
        return parts

    def coupling(self) -> dict[str, float]:
        """Lambda goes with the inverse squares of the frequencies, and the potentials err where those do."""
        if not self.modes or "coupling_lambda" not in self.found:
            return {}
        couplings = np.array(self.found["mode_lambda"])
        couplings[0] *= len(couplings) == 1  # Gamma has every state as its own partner.
        shares = couplings / (couplings.sum() or 1) / np.maximum(self.modes.frequencies**2, 1e-2)
        parts = {source: (shares * errors).sum() for source, errors in self.squares.items()}
        mean_thz = self.found["omega_log_k"] / KELVIN_PER_HARTREE * THZ_PER_HARTREE
        parts["q_mesh"] = _COUPLING_PER_OUTER_SHELL * self.found["band_outer_shell_thz"].mean() / mean_thz
        volume = np.prod(self.found["coupling_kpoints"]) * abs(np.linalg.det(self.scf.request.structure.cell_bohr))
        halving = np.abs(self.found.get("lambda_on_half_mesh", np.zeros(0)) / self.found["coupling_lambda"] - 1).sum()
        least = _LEAST_FERMI_MESH_ERROR * (_AT_KPOINTS_BOHR3 / volume) ** (2 / 3)
        return parts | {"fermi_mesh": max(_COUPLING_PER_HALVING * halving, least)}

    def conductivity(self) -> dict[str, float]:
        """From a coarser mesh, and on that from leaving out the outer third-order force constants."""
        if not self.boltzmann or "checks" not in self.boltzmann.arrays:
            return {}
        (coarser, shorter), own = self.boltzmann.arrays["checks"], self.found["thermal_conductivity_300k_rta_w_m_k"]
        cells, _, atoms = self.found["third_order_ha_bohr3"].shape[:3]
        modes = 3 * atoms * np.prod(self.found["conductivity_qmesh"])
        return {
            "boltzmann_mesh": max(
                _CONDUCTIVITY_PER_COARSER_MESH * abs(coarser / own - 1),
                _LEAST_BOLTZMANN_MESH_ERROR * np.cbrt(_AT_MODES / modes),
            ),
            "third_order_range": max(
                _CONDUCTIVITY_PER_OUTER_CONSTANTS * abs(shorter / (coarser or own) - 1),
                _LEAST_RANGE_ERROR * (_AT_ATOMS / (cells * atoms)) ** 1.5,
            ),
        }
