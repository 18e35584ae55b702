"""The sections of a job that all tasks share. A task's own section is in its file under `tasks/`.

Model, Basis, Scf and Response are complete: a field with no default is one that a protocol fills in.
"""

from collections.abc import Mapping
from math import prod
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self, get_args

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, model_validator

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.parsing import limits
from aiida_dfpt_krylov.parsing.validation import (
    Count,
    Index,
    Mesh,
    Number,
    Positive,
    Section,
    Vector,
    any_case,
    shown,
    up_to,
    within,
)
from aiida_dfpt_krylov.structures.structure import Element, Moment, Structure

Protocol = Literal["fast", "balanced", "stringent"]
Functional = Literal["lda", "pbe", "pbesol"]
Smearing = Literal["none", "fermi-dirac", "gaussian", "cold"]
Strategy = Literal["auto", "grt", "bal", "agr", "D10", "D100", "D10n"]
Preconditioner = Literal["auto", "kerker", "none"]

_UValue = Annotated[Number, Field(ge=0, le=30)]
_HubbardU = Annotated[
    Annotated[_UValue, Tag("<one>")] | Annotated[list[_UValue], Tag("<each>")],
    Discriminator(lambda value: "<each>" if isinstance(value, list | tuple) else "<one>"),
]
_Radius = Annotated[Number, Field(ge=3, le=30)]
_RadialCutoff = Annotated[
    Annotated[_Radius, Tag("<one>")] | Annotated[dict[Element, _Radius], Tag("<elements>")],
    Discriminator(lambda value: "<elements>" if isinstance(value, Mapping) else "<one>"),
]
_Strategy = Annotated[Strategy, any_case(*get_args(Strategy))]
_Preconditioner = Annotated[Preconditioner, any_case(*get_args(Preconditioner))]
_Restart = Annotated[Count, up_to(limits.MAX_GMRES_RESTART)]


def is_absent(value: Any) -> bool:
    return value is None


def at_most(limit: int, what: str) -> AfterValidator:
    def check(mesh: tuple[int, int, int]) -> tuple[int, int, int]:
        if prod(mesh) > limit:
            raise ValueError(f"{shown(list(mesh))} is past the limit of {limit:,} {what}; choose a smaller one")
        return mesh

    return AfterValidator(check)


def _half_steps(shift: tuple[float, float, float]) -> tuple[float, float, float]:
    if not set(shift) <= {0, 0.5}:
        raise ValueError(f"each entry is 0 or 0.5 of a mesh step, not {list(shift)} (Quantum ESPRESSO's 1 is 0.5 here)")
    return shift


Supercell = Annotated[Mesh, at_most(limits.MAX_ATOMS, "atoms")]
KMesh = Annotated[Mesh, at_most(limits.MAX_KPOINTS, "k-points")]
QMesh = Annotated[Mesh, at_most(limits.MAX_QPOINTS, "q-points")]
InterpolatedQMesh = Annotated[Mesh, at_most(limits.MAX_KPOINTS, "q-points")]
Centrings = Annotated[list[tuple[Index, Index, Index]], Field(max_length=3)]
KSpacing = Annotated[Number, Field(ge=1e-3)]
Cutoff = Annotated[Positive, Field(le=2000)]
Temperature = Annotated[Number, Field(ge=0, le=1)]
TIGHTEST_SCF = 1e-12
ResponseTolerance = Annotated[Positive, within(1e-13, 30)]
"""Each step has a closer upper limit, which follows from the size of its response."""
_Fraction = Annotated[Positive, Field(ge=1e-5, lt=1)]
AnyProtocol = Annotated[Protocol, any_case(*get_args(Protocol))]


class Model(Section):
    """The physical model."""

    functional: Annotated[Functional, any_case(*get_args(Functional))] = Field(
        description="Exchange and correlation. `lda` is Slater exchange with PW92 correlation."
    )
    pseudos: dict[Element, str] = Field(
        description="`PseudoDojo` or `GTH` for all elements; or for each element a CP2K name such as `GTH-PBE-q4`, or "
        "the path of a norm-conserving UPF or psp8 file. Through AiiDA also the label of one aiida-pseudo family. "
        "Default: PseudoDojo once it is installed, else GTH."
    )
    radial_cutoff_bohr: _RadialCutoff | None = Field(
        None,
        exclude_if=is_absent,
        description="Where the integrals of a file's local potential end: one radius, or one for each element. "
        "Default: 5.99 for PseudoDojo's tables, which were validated with it, and 10 for a file that you name.",
    )
    smearing: Annotated[Smearing, any_case(*get_args(Smearing), fd="fermi-dirac", marzari_vanderbilt="cold")] = Field(
        description="The occupation function. `none` needs a gap."
    )
    temperature_ha: Temperature = Field(0.0, description="The width of the smearing. Default: the protocol's.")
    smear_only_metals: bool = Field(
        False,
        description="Switch to fixed occupations when the ground state has a gap. "
        "Default: true if the protocol chose the smearing, false if you did.",
    )
    magnetic_moments: list[Moment] | None = Field(
        None,
        description="The starting moment of each atom of the input cell, in Bohr magnetons. "
        "Any that is not zero turns spin on. `auto` keeps the structure's if it has any, and else starts the elements "
        "that are often magnetic in their high-spin state, all parallel. Default: the structure's. An atom whose f "
        "electrons are frozen in the core gets a moment only from a list.",
    )
    dispersion: Annotated[Literal["none", "d3bj"], any_case("none", "d3bj")] = Field(
        "none",
        exclude_if=lambda name: name == "none",
        description="`d3bj` adds Grimme's D3 dispersion energy with Becke-Johnson damping, without the three-body "
        "term. For `pbe` and `pbesol`.",
    )
    two_dimensional: bool = Field(
        False,
        exclude_if=lambda chosen: not chosen,
        description="Cut off the Coulomb interaction along the third lattice vector, to compute one isolated sheet. "
        "The cell must be twice as high as the sheet is thick, plus 8 Å. Default: true for a structure that is "
        "periodic in two directions.",
    )
    hubbard_u_ev: dict[Element, _HubbardU] = Field(
        {},
        exclude_if=lambda values: not values,
        description="Dudarev's effective U on the pseudopotential's own orbitals, which are not orthogonalised. For "
        "each element one value, or a list with one for each of its atoms in the input cell. Needs UPF files.",
    )
    spin_orbit: bool = Field(
        False,
        exclude_if=lambda chosen: not chosen,
        description="[Spin-orbit coupling](spin-orbit.md), for a crystal without magnetic moments. It takes "
        "PseudoDojo's fully relativistic table, or files that you name. `auto` turns it on for a crystal with a heavy "
        "element (Sb to Xe, and Hf onwards) wherever it can be had. Left out, such a crystal is warned of.",
    )

    def radial_cutoff_of(self, element: str) -> float | None:
        radii = self.radial_cutoff_bohr
        return radii.get(element) if isinstance(radii, dict) else radii

    @model_validator(mode="after")
    def _smearing_has_a_width(self) -> Self:
        if (self.smearing == "none") != (self.temperature_ha == 0):
            raise ValueError(
                f"smearing '{self.smearing}' contradicts temperature_ha {self.temperature_ha:g}; "
                "give a smearing with a positive temperature_ha, or smearing 'none' without one"
            )
        return self


class Basis(Section):
    """Plane waves and k-points."""

    ecut_ha: Cutoff = Field(
        description="The cutoff of the orbitals. Default: the largest that the pseudopotentials need for the protocol."
    )
    kpoints: KMesh = Field(description="The Gamma-centred mesh of the input cell. A supercell divides it, rounding up.")
    k_spacing_per_angstrom: KSpacing | None = Field(
        None,
        description="In place of `kpoints`: the largest step of the mesh along each reciprocal lattice vector, with "
        "the factor 2 pi. Default: the protocol's.",
        exclude_if=is_absent,
    )
    kshift: Annotated[Vector, AfterValidator(_half_steps)] = Field(
        (0.0, 0.0, 0.0),
        description="The shift of the mesh along each axis: 0 or 0.5 of a step. "
        "A mesh or shift that breaks the crystal's symmetry makes phonons far more costly.",
    )
    fft_size: Annotated[Mesh, at_most(limits.MAX_GRID_POINTS, "grid points")] | None = Field(
        None, description="The grid of the final cell. Default: the smallest fast one that holds the density."
    )
    symmetry: bool = Field(True, description="Use the space group and time reversal.")
    symmetry_beyond_grid: bool = Field(
        False,
        exclude_if=lambda used: not used,
        description="Also use the operations that do not map the FFT grid onto itself, as in most centred cells and "
        "with a shifted origin. Results change by the error of the grid. Default: true, unless the job states "
        "`fft_size`, or both `ecut_ha` and `kpoints`.",
    )

    @model_validator(mode="after")
    def _one_mesh(self) -> Self:
        if self.k_spacing_per_angstrom is not None:
            raise ValueError("k_spacing_per_angstrom stands in place of kpoints, and only in a job; give kpoints here")
        return self


class Scf(Section):
    """The ground state's iteration."""

    tolerance: Annotated[Positive, within(TIGHTEST_SCF, 0.05)] = Field(description="On the residual of the density.")
    max_iterations: Count = Field(100, description="The most steps of one attempt.")
    n_bands: Count | None = Field(None, description="The starting number of bands. It grows when it proves too small.")
    two_level: bool = Field(
        False,
        exclude_if=lambda chosen: not chosen,
        description="Start from a loose ground state on a few of the k-points, and store no orbitals: a step that "
        "needs them solves for them again. Default: `response.two_level`.",
    )


class Relax(Section):
    """The relaxation before the task. `relax: true` takes all the defaults. [Relaxation](relaxation.md) has more."""

    cell: bool = Field(True, description="Whether the cell relaxes too, or only the atoms.")
    volume: bool = Field(
        True,
        exclude_if=lambda free: free,
        description="Whether a cell that relaxes may change its volume, or only its shape.",
    )
    pressure_gpa: Annotated[Number, Field(ge=-100, le=2000)] = Field(0.0, description="The hydrostatic pressure.")
    force_ha_bohr: Annotated[Positive, within(1e-8, 0.05)] = Field(description="The largest force that may be left.")
    stress_gpa: Annotated[Positive, within(1e-6, 10)] = Field(
        description="The largest component of the stress that may be left, beside the pressure."
    )
    max_steps: Annotated[Count, up_to(10_000)] = Field(60, description="The most geometries to solve.")

    @model_validator(mode="after")
    def _pressure_acts_on_the_cell(self) -> Self:
        if self.pressure_gpa and not self.cell:
            raise ValueError("pressure_gpa has no effect on a fixed cell; remove it, or set cell: true")
        if self.pressure_gpa and not self.volume:
            raise ValueError("pressure_gpa has no effect on a fixed volume; remove it, or set volume: true")
        return self


class Accuracy(Section):
    """The errors to reach by refining what the job leaves open. [Accuracy](accuracy.md) has the method."""

    frequency_thz: Annotated[Positive, within(1e-4, 100)] | None = Field(None, description="Of any phonon frequency.")
    epsilon_relative: _Fraction | None = Field(None, description="Of the high-frequency dielectric tensor.")
    epsilon_static_relative: _Fraction | None = Field(
        None, description="Of the static dielectric tensor.", exclude_if=is_absent
    )
    elastic_relative: _Fraction | None = Field(None, description="Of the elastic tensor, by its largest entry.")
    lambda_relative: _Fraction | None = Field(
        None, description="Of a metal's electron-phonon coupling.", exclude_if=is_absent
    )
    conductivity_relative: _Fraction | None = Field(
        None, description="Of the lattice thermal conductivity at 300 K.", exclude_if=is_absent
    )
    max_refinements: Annotated[Index, up_to(10)] = Field(
        4,
        description="The budget. Each is a new run at about twice the cost; with 0 the errors are only estimated.",
    )

    RELATIVE: ClassVar[frozenset[str]] = frozenset(
        {"epsilon_relative", "epsilon_static_relative", "elastic_relative", "lambda_relative", "conductivity_relative"}
    )
    """The errors that are fractions of the value."""

    def targets(self) -> dict[str, float]:
        return self.model_dump(exclude={"max_refinements"}, exclude_none=True)

    @model_validator(mode="after")
    def _has_a_target(self) -> Self:
        if not self.targets():
            raise ValueError("give a target, like {frequency_thz: 0.05, epsilon_relative: 0.02}")
        return self


class OneAtom(Section):
    """One atom of the final cell, counted from 0, moved by a Cartesian vector."""

    atom: Index
    vector: Vector


class Seeded(Section):
    """Every atom moved by a uniform draw from [-1, 1]^3 lattice vectors."""

    seed: Index


def _displacement_form(value: Any) -> str:
    if isinstance(value, Mapping):
        return "<seed>" if "seed" in {str(key).strip().lower() for key in value} else "<atom>"
    return "<seed>" if isinstance(value, Seeded) else "<atom>" if isinstance(value, OneAtom) else "<all>"


Displacement = Annotated[
    Annotated[list[Vector], Tag("<all>")] | Annotated[OneAtom, Tag("<atom>")] | Annotated[Seeded, Tag("<seed>")],
    Discriminator(_displacement_form),
]


def displacement_vectors(displacement: Displacement, cell_bohr: np.ndarray, n_atoms: int) -> np.ndarray:
    """One Cartesian vector for each atom of the final cell, in bohr."""
    if isinstance(displacement, Seeded):
        return np.random.default_rng(displacement.seed).uniform(-1, 1, (n_atoms, 3)) @ cell_bohr
    if isinstance(displacement, OneAtom):
        if displacement.atom >= n_atoms:
            raise InputError(
                f"response.displacement_bohr: there is no atom {displacement.atom}; "
                f"the atoms of the final cell are counted from 0 to {n_atoms - 1}"
            )
        return np.outer(np.arange(n_atoms) == displacement.atom, displacement.vector) + 0.0
    if len(displacement) != n_atoms:
        raise InputError(
            f"response.displacement_bohr has {len(displacement)} vectors for the {n_atoms} atoms of the final cell; "
            "give one for each atom, or {atom: 0, vector: [1, 0, 0]}"
        )
    return np.array(displacement)


class Response(Section):
    """The Dyson equation and its solver."""

    displacement_bohr: Displacement | None = Field(
        None,
        description="Task `dyson`: a Cartesian vector for each atom of the final cell; or "
        "`{atom: 0, vector: [1, 0, 0]}`, which is the default; or `{seed: N}`, which moves every atom by a uniform "
        "draw from [-1, 1]^3 lattice vectors.",
    )
    local_only: bool = Field(False, description="Task `dyson`: move only the local part of the pseudopotential.")
    strategy: _Strategy = Field("auto", description="How the Sternheimer tolerances are chosen.")
    preconditioner: _Preconditioner = Field("auto", description="Of the Dyson equation.")
    tolerance: ResponseTolerance = Field(
        description="On the plain l2 norm of the unpreconditioned residual on the grid."
    )
    field_k_error: Annotated[Number, Field(ge=0, le=0.5)] | None = Field(
        None,
        description="The relative error that the k mesh may leave in the high-frequency dielectric constant. The "
        "response to an electric field gets a shifted mesh of its own to reach it; 0 keeps the ground state's mesh. "
        "Default: the protocol's, or 0 if the job says anything of its k mesh.",
        exclude_if=is_absent,
    )
    two_level: bool = Field(
        False,
        exclude_if=lambda chosen: not chosen,
        description="Reach self-consistency on a few k-points, and only then go over all of them: see "
        "[Method](method.md#two-levels). Default: true for `phonons` on a q mesh, `dielectric` and `elastic` and the "
        "tasks on top of them, unless the job has a supercell, or states its k mesh or how to solve.",
    )
    restart: _Restart = Field(10, description="The m of GMRES(m).")
    max_iterations: Count = Field(500, description="The most outer steps of one attempt.")
    occupation_threshold: Annotated[Positive, Field(lt=0.5)] | None = Field(
        None, description="Orbitals with less occupation get no Sternheimer equation. Default: tied to the tolerance."
    )
    audit: bool = Field(False, description="Recompute the residual afterwards, with tight Sternheimer solves.")
    audit_every_step: bool = Field(False, description="Record the true residual at every step, outside the count.")


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | Path | int | float | Mapping) else value


_Listed = BeforeValidator(_as_list)
_Filled = Field(min_length=1)
Source = Annotated[
    Annotated[Path, Tag("<file>")] | Annotated[Structure, Tag("<inline>")],
    Discriminator(lambda value: "<file>" if isinstance(value, str | Path) else "<inline>"),
]


def _axis(key: str) -> Any:
    """A list of values for the job's `key`, which becomes the field's title."""
    return Field(None, title=key, description=f"Values of `{key}`.", exclude_if=is_absent)


class Sweep(Section):
    """Lists of values. There is a run for each combination, and runs share what they can."""

    structure: Annotated[list[Source], _Filled, _Listed] | None = Field(
        None, description="Files, folders of files, or inline structures: a screening."
    )
    supercell: Annotated[list[Supercell], _Filled] | None = _axis("supercell")
    displacement_bohr: Annotated[list[Displacement], _Filled, _Listed] | None = _axis("response.displacement_bohr")
    strategy: Annotated[list[_Strategy], _Filled, _Listed] | None = _axis("response.strategy")
    preconditioner: Annotated[list[_Preconditioner], _Filled, _Listed] | None = _axis("response.preconditioner")
    tolerance: Annotated[list[ResponseTolerance], _Filled, _Listed] | None = _axis("response.tolerance")
    restart: Annotated[list[_Restart], _Filled, _Listed] | None = _axis("response.restart")
    ecut_ha: Annotated[list[Cutoff], _Filled, _Listed] | None = _axis("basis.ecut_ha")
    kpoints: Annotated[list[KMesh], _Filled] | None = _axis("basis.kpoints")
    k_spacing_per_angstrom: Annotated[list[KSpacing], _Filled, _Listed] | None = _axis("basis.k_spacing_per_angstrom")
    qmesh: Annotated[list[QMesh], _Filled] | None = _axis("phonons.qmesh")
    temperature_ha: Annotated[list[Temperature], _Filled, _Listed] | None = _axis("model.temperature_ha")
    protocol: Annotated[list[AnyProtocol], _Filled, _Listed] | None = _axis("protocol")


class Screening(Section):
    """When a crystal is not worth finishing. It is then skipped, with its reason, which is no failure."""

    skip: Annotated[list[Annotated[Literal["metals", "unstable"], any_case("metals", "unstable")]], _Listed] = Field(
        [], description="`metals`, `unstable` or both: a crystal stops as soon as it is known to be one."
    )
    max_cpu_hours: Annotated[Positive, Field(le=1e5)] | None = Field(
        None, description="For each crystal. It stops once its time so far and the estimate of the rest exceed this."
    )


class Resources(Section):
    """What a step may use. These never change a result."""

    cores: Annotated[Count, up_to(limits.MAX_CORES)] | None = Field(
        None, description="Worker processes. Default: `OMP_NUM_THREADS`, else all cores."
    )
    memory_gib: Positive | None = Field(None, description="The memory budget. Default: what the machine has.")
    max_wallclock_seconds: Annotated[Positive, Field(le=limits.MAX_COUNT)] | None = Field(
        None, description="A step stops at a checkpoint after this long."
    )
    max_cpu_seconds: Positive | None = Field(None, exclude_if=is_absent)
    """What is left of `screening.max_cpu_hours`. A step gives up after that."""
    stop_if_unstable: bool | None = Field(None, exclude_if=is_absent)
    """For `screening.skip`: a step with many q gives up at the first that is plainly unstable."""
