"""Task `electron_phonon`: a metal's phonon linewidths, superconductivity and resistivity."""

from math import prod
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.units import EV_PER_HARTREE, THZ_PER_HARTREE
from aiida_dfpt_krylov.job.protocol.fermi_meshes import fermi_mesh
from aiida_dfpt_krylov.job.protocol.values import ProtocolValue, Values
from aiida_dfpt_krylov.job.results import TaskResult
from aiida_dfpt_krylov.job.results.coupling import ELIASHBERG, LINEWIDTHS, MODE_RESULTS, RESISTIVITY, ZONE_RESULTS
from aiida_dfpt_krylov.job.settings.job import Job
from aiida_dfpt_krylov.job.settings.sections import KMesh
from aiida_dfpt_krylov.job.steps.coupling import FermiSums
from aiida_dfpt_krylov.job.steps.qmesh import Grid
from aiida_dfpt_krylov.job.tasks.phonons import PhononsTask, PhononSteps, interpolation_of, unfolds_by_symmetry
from aiida_dfpt_krylov.job.tasks.step import Step
from aiida_dfpt_krylov.job.tasks.task import Run, Task, refuse_unless_plain_bulk
from aiida_dfpt_krylov.notices import Notice
from aiida_dfpt_krylov.parsing.validation import Number, Section
from aiida_dfpt_krylov.structures.structure import Structure

_MAGNETIC_MUB_PER_ATOM = 0.01
_NO_SUPERCONDUCTOR = dict.fromkeys(("tc_allen_dynes_k", "tc_eliashberg_k", "superconducting_gap_mev"))


class ElectronPhonon(Section):
    """Task `electron_phonon`. It also takes `phonons.qmesh` or `phonons.qpoints`."""

    kpoints: KMesh | None = Field(
        None, description="Gamma-centred, for the sums over the Fermi surface. Every q must lie on it."
    )
    smearing_ha: Annotated[Number, Field(ge=1e-4, le=0.1)] | None = Field(
        None, description="A fixed width for those sums: sigma in exp(-x^2 / sigma^2). Default: none, by tetrahedra."
    )
    mu_star: Annotated[Number, Field(ge=0, le=0.5)] = Field(0.1, description="The Coulomb pseudopotential.")


class CouplingSteps(NamedTuple):
    phonons: Run[PhononSteps]
    coupling: Step


class ElectronPhononTask(Task[CouplingSteps]):
    name = "electron_phonon"
    summary = "A metal's phonon linewidths, Eliashberg function, critical temperature and resistivity."
    section = ElectronPhonon
    protocol = {"fermi_range_angstrom": ProtocolValue("The range of `electron_phonon.kpoints`", 45, 85, 135)}
    outputs = (MODE_RESULTS, ZONE_RESULTS, ELIASHBERG, LINEWIDTHS, RESISTIVITY)
    builds_on: ClassVar[PhononsTask] = PhononsTask()
    error_keys = ("frequency_thz", "lambda_relative")

    def keeps_cell(self, job: Job) -> bool:
        return super().keeps_cell(job) or bool(self.own(job) and self.own(job).kpoints)

    def choose(self, job: Job, structure: Structure, protocol: Values) -> dict[str, Any]:
        route = self.builds_on.own(job)
        unsupported = {
            "model.smearing: none": job.model.get("smearing") == "none" or job.model.get("temperature_ha") == 0,
            "phonons.supercell": route and route.supercell,
        }
        refuse_unless_plain_bulk("task electron_phonon", job, structure, unsupported, "metals")
        if job.screening and "metals" in job.screening.skip:
            raise InputError("task electron_phonon is for metals; remove `metals` from screening.skip")
        return self.builds_on.choose(job, structure, protocol) | {self.name: self.own(job) or {}}

    def plan(self, run: Run[CouplingSteps]) -> CouplingSteps:
        phonons, own = run.subrun(self.builds_on, run.settings), self.own(run.settings)
        route, scf, _, responses = phonons.held
        run.ground_state, run.notices = scf, phonons.notices
        if scf.outcome and not scf.results["is_metal"]:
            raise InputError(
                f"The crystal has a gap of {scf.results['band_gap_ha'] * EV_PER_HARTREE:.2f} eV, so it has no Fermi "
                "surface to couple to. Use task phonons."
            )
        qpoints = [q for step in responses for q in step.request.own_settings.get("qpoints", [step.request.qpoint])]
        held = route.mesh.points() if route.qmesh else np.array(qpoints)
        kpoints = own.kpoints or fermi_mesh(run.settings.structure, run.protocol["fermi_range_angstrom"], held)
        sums = {"kpoints": kpoints, "smearing_ha": own.smearing_ha, "qpoints": qpoints}
        sums["qmesh"] = route.qmesh and Grid.of(route.mesh)
        request = scf.request.changed(kind="coupling", own_settings=FermiSums.parse(sums).plain())
        return CouplingSteps(phonons, run.step("coupling", request, scf, responses=responses))

    def analyse(self, held: CouplingSteps) -> TaskResult:
        from aiida_dfpt_krylov.analysis.superconductivity.modes import CoupledModes

        phonons, arrays, (route, scf, *_) = held.phonons.result, held.coupling.arrays, held.phonons.held
        sizes, structure = held.coupling.request.own_settings["kpoints"], scf.request.structure
        qpoints, states = np.array(phonons.results["qpoints"]), arrays["states_per_ha"][0].mean()
        sums = prod(sizes) * arrays["pair_sums"]
        if route.qmesh:
            phonons, modes = self._with_the_zone(held, sums)
        else:
            constants = phonons.arrays["force_constants"].reshape(-1, *(len(structure.symbols), 3) * 2)
            modes = CoupledModes(qpoints, constants, structure.masses_amu, sums[:, :, 0].mean(axis=1))
            text = "Some modes are imaginary or next to zero. They have no lambda, and `mode_lambda` has 0 for them."
            phonons = phonons.extended(notices=[Notice("modes_left_out", text)] * bool(modes.is_left_out.any()))
        found = {
            "mode_lambda": (modes.strengths / states).tolist(),
            "mode_half_widths_ghz": (1000 * THZ_PER_HARTREE * modes.half_widths).tolist(),
            "dos_at_fermi_level_per_ev": float(2 * states / EV_PER_HARTREE),
            "coupling_kpoints": list(sizes),
        }
        return phonons.extended(found)

    def _with_the_zone(self, held: CouplingSteps, sums: np.ndarray) -> tuple[TaskResult, Any]:
        """The result without the computed q's own modes, and those."""
        from aiida_dfpt_krylov.analysis.phonons.force_constants import unfold_qpoints
        from aiida_dfpt_krylov.analysis.phonons.symmetry import operations
        from aiida_dfpt_krylov.analysis.superconductivity.modes import SOFTEST_THZ, CoupledModes, between_points
        from aiida_dfpt_krylov.analysis.superconductivity.zone import ZoneCoupling

        phonons, arrays, (route, scf, *_) = held.phonons.result, held.coupling.arrays, held.phonons.held
        sizes, structure = held.coupling.request.own_settings["kpoints"], scf.request.structure
        model, count = interpolation_of(phonons, scf.request, route.qmesh or ()), len(structure.symbols)

        def modes_at(qpoints: np.ndarray, sums: np.ndarray) -> CoupledModes:
            return CoupledModes(qpoints, model.constants(structure, qpoints), structure.masses_amu, sums)

        group = operations(structure, scf.request.final_moments(), sizes, unfolds_by_symmetry(scf.request))
        plain = sums[:, :, 0].mean(axis=1).reshape(-1, count, 3, count, 3)
        on_mesh = unfold_qpoints(group, sizes, arrays["qpoints"], plain).reshape(*sizes, 3 * count, 3 * count)
        computed, on_path = (
            modes_at(qpoints, between_points(on_mesh, qpoints))
            for qpoints in (np.array(phonons.results["qpoints"]), phonons.arrays["band_qpoints"])
        )
        everywhere = modes_at(arrays["qpoints"], sums)
        if not (everywhere.strengths[:, :, 0] > 0).any():
            raise InputError(
                "No real mode couples on these meshes. If the crystal is unstable, task distortions finds a stable "
                "phase; otherwise give a denser phonons.qmesh or electron_phonon.kpoints."
            )
        zone = ZoneCoupling(everywhere, arrays, abs(np.linalg.det(structure.cell_bohr)))
        found = zone.results() | _NO_SUPERCONDUCTOR
        curves = zone.arrays() | {"band_half_widths_ghz": 1000 * THZ_PER_HARTREE * on_path.half_widths}
        notices = []
        if share := arrays["qpoint_weights"] @ everywhere.is_left_out.mean(axis=1):
            text = (
                f"{100 * share:.2g}% of the modes are imaginary or below {SOFTEST_THZ} THz. Lambda, the Eliashberg "
                "function and the resistivity leave them out, and depend strongly on the soft modes next to them."
            )
            notices.append(Notice("modes_left_out", text))
        if not phonons.results["dynamically_stable"]:
            text = "The crystal is unstable, so it gets no critical temperature. Task distortions finds a stable phase."
            notices.append(Notice("no_critical_temperature", text))
        elif scf.results.get("absolute_magnetization_mub", 0.0) > _MAGNETIC_MUB_PER_ATOM * count:
            text = "The crystal is magnetic, so it gets a lambda for each spin, and no critical temperature."
            notices.append(Notice("no_critical_temperature", text, "note"))
        else:
            critical, rises = zone.superconductor(self.own(held.phonons.settings).mu_star)
            found, curves = found | critical, curves | rises
        return phonons.extended(found, curves, notices), computed
