"""A `Job` is what a user wrote, and holds only the keys given. `Settings` has everything filled in.

These two hold the sections that all tasks share. Their subclasses in `planning/schema.py` add those of the tasks.
"""

from math import prod
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Discriminator, Field, PlainValidator, Tag

from aiida_dfpt_krylov.job.settings import sections
from aiida_dfpt_krylov.job.settings.sections import (
    Accuracy,
    Basis,
    Model,
    Relax,
    Resources,
    Response,
    Scf,
    Screening,
    Supercell,
    Sweep,
)
from aiida_dfpt_krylov.parsing.validation import FormatVersion, Number, Positive, Section, any_case, partial, shown
from aiida_dfpt_krylov.structures.structure import Element, Moment, Structure

K_MESH_KEYS = frozenset({"kpoints", "kshift", "k_spacing_per_angstrom"})


def _path_as_text(value: Any) -> Any:
    return str(value) if isinstance(value, Path) else value


def _bool_or_auto(value: Any) -> bool | str:
    words: dict[str, bool | str] = {"true": True, "yes": True, "on": True, "1": True, "auto": "auto"}
    words |= dict.fromkeys(("false", "no", "off", "0"), False)
    if (word := str(value).strip().lower()) not in words:
        raise ValueError(f"{shown(value)} is not one of true, false, auto")
    return words[word]


_PseudosOrFamily = Annotated[
    Annotated[str, Tag("<family>")]
    | Annotated[dict[Element, Annotated[str, BeforeValidator(_path_as_text)]], Tag("<elements>")],
    Discriminator(lambda value: "<family>" if isinstance(value, str) else "<elements>"),
]
_MomentsOrAuto = Annotated[
    Annotated[str, any_case("auto"), Tag("<auto>")] | Annotated[list[Moment] | None, Tag("<atoms>")],
    Discriminator(lambda value: "<auto>" if isinstance(value, str) else "<atoms>"),
]
_BoolOrAuto = Annotated[bool | Literal["auto"], PlainValidator(_bool_or_auto)]
_SOME_MODEL_KEYS = partial(Model, pseudos=_PseudosOrFamily, magnetic_moments=_MomentsOrAuto, spin_orbit=_BoolOrAuto)
_SOME_RELAX_KEYS: Any = partial(Relax).func


def _relax_keys(value: Any) -> dict[str, Any] | None:
    if isinstance(value, str) and value.strip().lower() in ("true", "false", "yes", "no"):
        value = value.strip().lower() in ("true", "yes")
    return None if value is False else _SOME_RELAX_KEYS({} if value is True else value)


class Job(Section):
    """What a user asks for."""

    format_version: FormatVersion = Field(1, description="The version of the job format.")
    task: str
    structure: Structure | None = Field(None, description="A file that ASE or pymatgen reads, or an inline structure.")
    supercell: Supercell = Field((1, 1, 1), description="Repeats the input cell, which gives the final cell.")
    primitive: bool | None = Field(
        None,
        description="Replace the structure by its primitive cell. Default: for every task but `scf` and `dyson`, "
        "unless another setting refers to the atoms or the axes of the cell as given.",
    )
    symmetry_tolerance_angstrom: Annotated[Number, Field(ge=0, le=0.3)] | None = Field(
        None,
        exclude_if=sections.is_absent,
        description="Make exact the symmetry that holds within this distance; 0 leaves the structure as it is. "
        "Default: 0.01 with `relax`, unless the job states both its cutoff and its k mesh.",
    )
    protocol: sections.AnyProtocol = Field("balanced", description="Fills in every setting that the job leaves out.")
    model: Annotated[dict[str, Any], _SOME_MODEL_KEYS] = {}
    basis: Annotated[dict[str, Any], partial(Basis)] = {}
    scf: Annotated[dict[str, Any], partial(Scf)] = {}
    relax: Annotated[dict[str, Any] | None, BeforeValidator(_relax_keys)] = Field(
        None,
        exclude_if=sections.is_absent,
        description="`true`, or the keys below: relax the structure before the task.",
    )
    accuracy: Accuracy | None = Field(None, exclude_if=sections.is_absent)
    response: Annotated[dict[str, Any], partial(Response)] = {}
    sweep: Sweep | None = None
    screening: Screening | None = Field(None, exclude_if=sections.is_absent)
    resources: Resources = Field(default_factory=lambda: Resources.parse({}))

    @property
    def pseudo_family(self) -> str | None:
        """The label of the aiida-pseudo family, if `model.pseudos` is one."""
        pseudos = self.model.get("pseudos")
        return pseudos if isinstance(pseudos, str) and self.pseudo_table is None else None

    @property
    def pseudo_table(self) -> str | None:
        """`PseudoDojo` or `GTH`, if `model.pseudos` names one of these tables."""
        return {"pseudodojo": "PseudoDojo", "gth": "GTH"}.get(str(self.model.get("pseudos")).strip().lower())

    @property
    def states_k_mesh(self) -> bool:
        """Whether the job says anything of its k mesh. If so, every step uses that mesh."""
        return not K_MESH_KEYS.isdisjoint(self.basis)

    @property
    def is_two_level(self) -> bool:
        """Whether its responses are left to the protocol, which solves them on two levels, or it asks for that."""
        solver = {
            key: self.response.get(key) for key in ("tolerance", "audit", "audit_every_step", "occupation_threshold")
        }
        states_solver = any(solver.values()) or self.response.get("strategy", "auto") != "auto"
        by_default = not (self.states_k_mesh or states_solver or prod(self.supercell) > 1)
        return bool(self.response.get("two_level", by_default))


class Settings(Section):
    """One run with nothing left to choose: a job without a sweep, after its protocol."""

    job_class: ClassVar[type[Job]] = Job

    format_version: FormatVersion = 1
    task: str
    protocol: sections.Protocol
    structure: Structure
    symmetry_tolerance_angstrom: Number | None = Field(None, exclude_if=sections.is_absent)
    symmetry_shift_angstrom: Number = Field(0.0, exclude_if=lambda value: not value)
    """How far the atoms were moved to make the structure's symmetry exact."""
    supercell: Supercell
    model: Model
    basis: Basis
    scf: Scf
    relax: Relax | None = Field(None, exclude_if=sections.is_absent)
    accuracy: Accuracy | None = Field(None, exclude_if=sections.is_absent)
    stated: dict[str, Any] | None = Field(None, exclude_if=sections.is_absent)
    """For a run that relaxes or states errors: what the job itself said, so that the rest can be judged or refined."""
    states_errors: bool = Field(False, exclude_if=lambda value: not value)
    response: Response | None = None
    companion_tolerance: Positive | None = None
    """Replaces `response.tolerance` in the dielectric step of task phonons, and the Gamma step of task dielectric."""
    k_mesh_follows_bands: bool = Field(False, exclude_if=lambda value: not value)
    """Whether phonons get a denser mesh than `basis.kpoints` if the ground state proves to need one."""
    resources: Resources
    warnings: list[str] = []
    notices: list[dict[str, str]] = []

    def magnetic_structure(self) -> Structure:
        """The input cell with the moments that count."""
        return self.structure.model_copy(update={"magnetic_moments": self.model.magnetic_moments})
