"""All that the engine needs for one step, which is one run in one folder."""

from math import prod
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.settings.sections import (
    Basis,
    Model,
    Resources,
    Response,
    Scf,
    Supercell,
    displacement_vectors,
)
from aiida_dfpt_krylov.parsing.validation import FormatVersion, Section, Vector
from aiida_dfpt_krylov.structures.structure import SHEET, Structure, check_supercell_size


class Request(Section):
    """`structure`, `model.magnetic_moments` and `basis.kpoints` are those of the input cell."""

    format_version: FormatVersion = 1
    kind: str
    structure: Structure
    supercell: Supercell = (1, 1, 1)
    model: Model
    basis: Basis
    scf: Scf
    response: Response | None = None
    qpoint: Vector | None = None
    own_settings: dict[str, Any] = Field({}, exclude_if=lambda settings: not settings)
    """The settings that only this kind of step has."""
    resources: Resources = Field(default_factory=lambda: Resources.parse({}))
    ground_state_folder: Path | None = None
    """The folder of the converged ground state that a response builds on. It is only read."""
    response_folders: list[Path] = Field([], exclude_if=lambda folders: not folders)
    """Those of the converged responses that a step builds on. They are only read."""
    start_folder: Path | None = None
    """The folder of an earlier attempt or a similar step, for a first guess. It may be missing or damaged."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        check_supercell_size(self.n_atoms)
        moments, count = self.model.magnetic_moments, len(self.structure.symbols)
        if moments is not None and len(moments) != count:
            raise ValueError(
                f"model.magnetic_moments has {len(moments)} entries for the {count} atoms of the input cell; "
                "give one for each atom"
            )
        if missing := [element for element in self.structure.elements if element not in self.model.pseudos]:
            raise ValueError(f"no pseudopotential for {', '.join(missing)}; add one to model.pseudos")
        if sum(self.structure.pbc) == 2 and not (self.structure.is_sheet and self.model.two_dimensional):
            raise ValueError(
                "a structure that is periodic in two directions needs model.two_dimensional and its vacuum along the "
                "third lattice vector; to compute a stack of sheets, set its pbc to true"
            )
        return self

    @property
    def n_atoms(self) -> int:
        """The number of atoms in the final cell."""
        return len(self.structure.symbols) * prod(self.supercell)

    def final_structure(self) -> Structure:
        """The final cell, marked as a sheet if it is computed as one."""
        final = self.structure.repeat(self.supercell)
        return final.model_copy(update={"pbc": SHEET}) if self.model.two_dimensional else final

    def magnetic_structure(self) -> Structure:
        """The input cell with the moments that count."""
        return self.structure.model_copy(update={"magnetic_moments": self.model.magnetic_moments})

    def final_moments(self) -> list[float] | None:
        """The starting moments of the final cell; None without spin."""
        moments = self.model.magnetic_moments
        return moments * prod(self.supercell) if moments and any(moments) else None

    def final_kpoints(self) -> tuple[int, int, int]:
        a, b, c = (-(-points // repeats) for points, repeats in zip(self.basis.kpoints, self.supercell, strict=True))
        return a, b, c

    def ground_state_settings(self) -> dict[str, Any]:
        """The settings that decide the ground state, beside the structure and the pseudopotentials.

        Every key of `model` and `basis` counts, so a new one is part of a ground state's identity by being declared.
        """
        return self.model_dump(mode="json", include={"supercell", "model", "basis"}, exclude={"model": {"pseudos"}})

    def displacement(self) -> np.ndarray:
        """One Cartesian vector for each atom of the final cell, in bohr."""
        if self.response is None or self.response.displacement_bohr is None:
            raise InputError("a dyson step needs response.displacement_bohr, such as {atom: 0, vector: [1, 0, 0]}")
        cell = self.structure.cell_bohr * np.array(self.supercell)[:, None]
        return displacement_vectors(self.response.displacement_bohr, cell, self.n_atoms)
