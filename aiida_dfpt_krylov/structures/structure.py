"""A crystal as plain, checked data: what every reader returns and every job holds."""

from collections.abc import Iterable
from math import prod
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.units import ANGSTROM_PER_BOHR
from aiida_dfpt_krylov.parsing import limits
from aiida_dfpt_krylov.parsing.validation import Matrix, Number, Positive, Section, Vector, shown
from aiida_dfpt_krylov.structures.geometry import check_geometry


def _element(symbol: str) -> str:
    from ase.data import chemical_symbols

    element = symbol.strip().capitalize()
    if element not in chemical_symbols[1:]:
        raise ValueError(f"{shown(symbol)} is not a chemical element; write a plain symbol such as Fe")
    return element


PERIODIC, SHEET = (True, True, True), (True, True, False)
Element = Annotated[str, AfterValidator(_element)]
Mass = Annotated[Positive, Field(ge=1e-6, le=1e12)]
Fields = dict[str, bool | int | float | str]
Moment = Annotated[Number, Field(ge=-20, le=20)]


UNUSED = "Not used from the structure's source: "
"""Starts a note on what says nothing of the crystal, such as velocities or another code's settings."""


def unused_notes(names: Iterable[str]) -> list[str]:
    listed = list(dict.fromkeys(names))
    more = f" and {len(listed) - 20} more" * (len(listed) > 20)
    return [f"{UNUSED}{', '.join(name[:40] for name in listed[:20])}{more}."] if listed else []


def check_supercell_size(n_atoms: int) -> None:
    if n_atoms > limits.MAX_ATOMS:
        raise InputError(
            f"the supercell has {n_atoms:,} atoms, past the limit of {limits.MAX_ATOMS:,}; choose a smaller one"
        )


class Structure(Section):
    """A crystal, or a sheet or a molecule in a box."""

    cell_angstrom: Matrix = Field(description="The lattice vectors, one a row.")
    symbols: list[Element] = Field(description="The element of each atom.")
    scaled_positions: list[Vector] = Field(description="The position of each atom, in lattice vectors.")
    masses_amu: list[Mass] = Field([], description="The mass of each atom. Default: the standard atomic weights.")
    magnetic_moments: list[Moment] | None = Field(
        None, description="Collinear moments in Bohr magnetons: the default of `model.magnetic_moments`."
    )
    oxidation_states: list[Number] | None = Field(
        None,
        description="Kept with the structure. The cell is always neutral; they only choose and check the "
        "pseudopotential of a lanthanide.",
    )
    fixed: list[tuple[bool, bool, bool]] | None = Field(
        None,
        description="For each atom, the coordinates that a relaxation leaves alone.",
        exclude_if=lambda flags: flags is None,
    )
    fixed_axes: Literal["lattice", "cartesian"] = Field(
        "lattice",
        description="Whether those are its scaled coordinates, as in VASP, or x, y and z, as in pw.x.",
        exclude_if=lambda axes: axes == "lattice",
    )
    pbc: tuple[bool, bool, bool] = Field(
        PERIODIC,
        description="Along which lattice vectors the structure repeats. `[true, true, false]` is a sheet: the default "
        "of `model.two_dimensional`.",
        exclude_if=lambda value: all(value),
    )
    notes: list[str] = Field([], exclude=True, description="What the reader changed, to be shown to the user.")
    entry: Fields = Field({}, exclude=True, description="Its `id` and other scalar fields in the database it is from.")

    @model_validator(mode="after")
    def _is_a_crystal(self) -> Self:
        count = len(self.symbols)
        if not 1 <= count <= limits.MAX_ATOMS:
            raise ValueError(f"the structure has {count:,} atoms; it needs from 1 to the limit of {limits.MAX_ATOMS:,}")
        if not self.masses_amu:
            from ase.data import atomic_masses, atomic_numbers

            self.masses_amu.extend(float(atomic_masses[atomic_numbers[symbol]]) for symbol in self.symbols)
        for name in ("scaled_positions", "masses_amu", "magnetic_moments", "oxidation_states", "fixed"):
            values = getattr(self, name)
            if values is not None and len(values) != count:
                raise ValueError(f"{name} has {len(values)} entries for {count} atoms; give one for each atom")
        check_geometry(np.array(self.cell_angstrom), np.array(self.scaled_positions), self.symbols)
        return self

    @property
    def cell_bohr(self) -> np.ndarray:
        return np.array(self.cell_angstrom) / ANGSTROM_PER_BOHR

    @property
    def is_sheet(self) -> bool:
        return self.pbc == SHEET

    @property
    def elements(self) -> list[str]:
        return list(dict.fromkeys(self.symbols))

    @property
    def formula(self) -> str:
        from ase.formula import Formula

        return Formula.from_list(self.symbols).format("metal")

    def per_atom(self) -> dict[str, list[Any]]:
        """The columns that describe the atoms, apart from their positions."""
        names = ("symbols", "masses_amu", "magnetic_moments", "oxidation_states")
        return {name: values for name in names if (values := getattr(self, name)) is not None}

    def free_moves(self) -> np.ndarray:
        """[atom, 3, 3]: the projector on the Cartesian displacements that a relaxation may give each atom."""
        axes = np.array(self.cell_angstrom) if self.fixed_axes == "lattice" else np.eye(3)
        spans = axes * ~np.array(self.fixed or [(False,) * 3] * len(self.symbols))[:, :, None]
        return np.linalg.pinv(spans) @ spans

    def is_same_crystal(self, other: "Structure") -> bool:
        """Whether both have the same atoms at the same places in the same cell, to the digits that a database keeps."""
        numbers = ("cell_angstrom", "scaled_positions", "masses_amu")
        others = ("symbols", "pbc", "fixed", "fixed_axes")
        return all(getattr(self, name) == getattr(other, name) for name in others) and all(
            np.allclose(getattr(self, name), getattr(other, name), rtol=0, atol=1e-11) for name in numbers
        )

    @property
    def atom_spacing_bohr(self) -> float:
        """The cube root of the volume of one atom."""
        return float(np.cbrt(abs(np.linalg.det(self.cell_bohr)) / len(self.symbols)))

    def without_masses(self) -> "Structure":
        """As the electrons see it: neither isotopes nor oxidation states lower its symmetry."""
        return self.model_copy(update={"masses_amu": [1.0] * len(self.symbols), "oxidation_states": None})

    def repeat(self, supercell: tuple[int, int, int]) -> "Structure":
        """The supercell, with its atoms in the order of ASE's `repeat`: cell after cell, the last axis fastest."""
        if prod(supercell) == 1:
            return self
        check_supercell_size(len(self.symbols) * prod(supercell))
        shifts = np.array(list(np.ndindex(*supercell)))
        return Structure.parse(
            {name: values * len(shifts) for name, values in self.per_atom().items()}
            | {
                "cell_angstrom": np.array(self.cell_angstrom) * np.array(supercell)[:, None],
                "scaled_positions": ((shifts[:, None] + np.array(self.scaled_positions)) / supercell).reshape(-1, 3),
                "pbc": self.pbc,
                "fixed": self.fixed and self.fixed * len(shifts),
                "fixed_axes": self.fixed_axes,
            }
        )
