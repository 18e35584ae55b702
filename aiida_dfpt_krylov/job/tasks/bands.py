"""Task `bands`: the electronic band structure, the density of states and the gaps."""

from typing import Any

from aiida_dfpt_krylov.job.protocol.meshes import mesh_with_special_points
from aiida_dfpt_krylov.job.protocol.values import ProtocolValue, Values
from aiida_dfpt_krylov.job.results import TaskResult
from aiida_dfpt_krylov.job.results.figures import Figure, Series
from aiida_dfpt_krylov.job.results.quantities import Quantity, QuantityGroup
from aiida_dfpt_krylov.job.settings.job import Job
from aiida_dfpt_krylov.job.steps.bands import Bands
from aiida_dfpt_krylov.job.tasks.step import Step, ground_state_request
from aiida_dfpt_krylov.job.tasks.task import Run, Task
from aiida_dfpt_krylov.structures.structure import Structure


def _kpoint(key: str, label: str, meaning: str) -> Quantity:
    return Quantity(key, label, f"{meaning}, in reciprocal lattice vectors. Not for a metal.", "", "z.3f", True)


RESULTS = QuantityGroup(
    "Task `bands`",
    (
        Quantity(
            "indirect_gap_ev",
            "indirect gap",
            "From the highest full to the lowest empty level, over the path and the mesh of the density of states. "
            "Zero for a metal. In this task `is_metal` says whether it is zero.",
            "eV",
            ".3f",
            headline=True,
            column="indirect gap",
        ),
        Quantity(
            "direct_gap_ev",
            "direct gap",
            "The smallest at one k-point and in one spin. Zero for a metal.",
            "eV",
            ".3f",
            headline=True,
            column="direct gap",
        ),
        Quantity("gap_is_direct", "gap is direct", "Whether the two agree within 1 meV.", headline=True),
        _kpoint("valence_maximum_kpoint", "valence maximum at", "Where the highest full level lies"),
        _kpoint("conduction_minimum_kpoint", "conduction minimum at", "Where the lowest empty level lies"),
        _kpoint("direct_gap_kpoint", "direct gap at", "Where the direct gap is smallest"),
        Quantity(
            "dos_at_fermi_level_per_ev",
            "states at the Fermi level",
            "Of a metal, per cell, both spins together.",
            "states/eV",
            ".3f",
            headline=True,
        ),
        Quantity(
            "energy_zero_ev",
            "zero of the bands",
            "What the arrays' energies are measured from: the valence maximum, or a metal's Fermi level.",
            "eV",
            "z.4f",
        ),
    ),
)
_SPINS = {"": "both spins", "_up": "spin up", "_down": "spin down"}
BANDS = Figure(
    "electronic_bands",
    "Electronic bands",
    Series("electron_band_distances", "wave vector"),
    tuple(Series(f"electron_bands{suffix}_ev", label, "eV") for suffix, label in _SPINS.items()),
    "energy",
    ticks=("electron_band_tick_distances", "electron_band_tick_labels"),
    beside=Figure(
        "electronic_dos",
        "Electronic density of states",
        Series("electron_dos_energies_ev", "energy", "eV"),
        tuple(Series(f"electron_dos{suffix}_per_ev", label, "states/eV") for suffix, label in _SPINS.items()),
        "density of states",
    ),
    saved=True,
    note="Zero is the valence maximum, or the Fermi level of a metal.",
    kpoints="electron_band_kpoints",
    y_range=(-15, 12),
)
PROJECTED = Figure(
    "projected_dos",
    "Projected density of states",
    Series("electron_dos_energies_ev", "energy", "eV"),
    tuple(
        Series(f"electron_pdos{suffix}_per_ev", label * bool(suffix), "states/eV", "electron_pdos_labels")
        for suffix, label in _SPINS.items()
    ),
    "density of states",
    saved=True,
    note="On the free atoms' orbitals, summed over the atoms of each element. Zero is as for the bands.",
)


class BandsTask(Task[Step]):
    name = "bands"
    summary = "The electronic bands on the standard path, the density of states, and the direct and indirect gap."
    section = Bands
    protocol = {
        "path_spacing_per_angstrom": ProtocolValue("`bands.path_spacing_per_angstrom`", 0.08, 0.04, 0.02),
        "dos_spacing_per_angstrom": ProtocolValue("Largest step of `bands.dos_kpoints`", 0.25, 0.15, 0.1),
    }
    outputs = (RESULTS, BANDS, PROJECTED)

    def keeps_cell(self, job: Job) -> bool:
        return any(getattr(self.own(job), key, None) for key in ("path", "dos_kpoints", "n_bands"))

    def choose(self, job: Job, structure: Structure, protocol: Values) -> dict[str, Any]:
        final, given = structure.repeat(job.supercell), self.own(job)
        chosen = {
            "path_spacing_per_angstrom": protocol["path_spacing_per_angstrom"],
            "dos_kpoints": mesh_with_special_points(final, protocol["dos_spacing_per_angstrom"]),
        }
        return {self.name: chosen | (given.model_dump(exclude_none=True) if given else {})}

    def plan(self, run: Run[Step]) -> Step:
        scf = run.step("scf", ground_state_request(run.settings))
        return run.step("bands", scf.request.changed(kind="bands", own_settings=self.own(run.settings).plain()), scf)

    def analyse(self, held: Step) -> TaskResult:
        keys = ["is_metal", *(quantity.key for quantity in RESULTS.quantities)]
        return TaskResult({key: held.results[key] for key in keys if key in held.results}, held.arrays)
