"""The tolerances that a protocol chooses."""

from collections.abc import Mapping

import numpy as np

from aiida_dfpt_krylov.engine.basis.fields import field_radius
from aiida_dfpt_krylov.engine.pseudos import load_pseudopotential
from aiida_dfpt_krylov.job.protocol.values import Values
from aiida_dfpt_krylov.job.settings.job import Job, Settings
from aiida_dfpt_krylov.structures.structure import Structure

TIGHTEST_SCF_TOLERANCE = 1e-11
_MOST_TIMES_LOOSER = 12
_LOOSER_ON_TWO_LEVELS = 30


def scf_tolerance(protocol: Values, tightest_response: float | None) -> float:
    """The protocol's tolerance of the ground state, or a tenth of that of a Dyson solve on it if that is smaller."""
    needed = float(f"{tightest_response / 10:.12g}") if tightest_response else np.inf
    return max(min(protocol["scf_tolerance"], needed), TIGHTEST_SCF_TOLERANCE)


def response_tolerance(job: Job, protocol: Values, route: str) -> float:
    """The job's own tolerance, which holds for every step, or else the protocol's for this kind of response."""
    return job.response.get("tolerance") or protocol[f"{route}_tolerance"]


def displacement_response_norm(structure: Structure, pseudos: Mapping[str, str], ecut_ha: float) -> float:
    """About the grid norm of the change of density when all atoms move by one bohr, from their free densities."""
    q, step = np.linspace(0, field_radius(ecut_ha), 200, retstep=True)
    squared_gradients = 0.0
    for element in structure.elements:
        density = load_pseudopotential(element, pseudos[element]).valence_density(q)
        if density is not None:
            squared_gradients += structure.symbols.count(element) * step * (q**4 @ density**2) / (2 * np.pi**2)
    volume = abs(np.linalg.det(structure.cell_bohr))
    return float(np.sqrt(squared_gradients / 3 * _grid_points(structure, ecut_ha) / volume))


def _grid_points(structure: Structure, ecut_ha: float) -> float:
    return float(np.prod(field_radius(ecut_ha) * np.linalg.norm(structure.cell_bohr, axis=1) / np.pi))


def scaled_protocol(protocol: Values, structure: Structure, pseudos: Mapping[str, str], ecut_ha: float) -> Values:
    """The protocol with the tolerance at one q loosened for a crystal with semicore or first-row electrons.

    These make the response a hundred times larger, but at short wavelengths, where a residual costs little energy.
    Asking for as many digits as in silicon would only add iterations and rule out single precision.
    """
    if not protocol["qpoint_relative_tolerance"]:
        return protocol
    scaled = protocol["qpoint_relative_tolerance"] * displacement_response_norm(structure, pseudos, ecut_ha)
    return _loosened(protocol, "qpoint_tolerance", scaled, digits=1)


def scaled_for_spinors(protocol: Values, structure: Structure, ecut_ha: float) -> Values:
    """The protocol with the field's tolerance, a norm over the grid, loosened with the size of the grid.

    That allows single precision, which halves the time and the disk of the dearest step with spinors.
    """
    scaled = protocol["spinor_field_tolerance_per_point"] * np.sqrt(_grid_points(structure, ecut_ha))
    return _loosened(protocol, "field_mesh_tolerance", scaled, digits=2)


def _loosened(protocol: Values, key: str, wanted: float, digits: int) -> Values:
    allowed = np.clip(wanted, protocol[key], _MOST_TIMES_LOOSER * protocol[key])
    return {**protocol, key: float(f"{allowed:.{digits}g}")}


def two_level_tolerance(settings: Settings, protocol: Values) -> float:
    """Far looser than that of one q. The pass corrects for both its errors, and is repeated if they are too large."""
    assert settings.response is not None
    norm = displacement_response_norm(settings.structure, settings.model.pseudos, settings.basis.ecut_ha)
    loosest = _LOOSER_ON_TWO_LEVELS * settings.response.tolerance
    return float(f"{min(protocol['two_level_relative_tolerance'] * norm or loosest, loosest):.2g}")
