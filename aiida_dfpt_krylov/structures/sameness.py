"""Whether two structures are one crystal, in another cell, orientation, origin or order of the atoms."""

from typing import Any

from aiida_dfpt_krylov.structures.structure import Structure

RELATIVE_TOLERANCE = 2e-4
"""Of lengths. It covers the digits that files lose, and no difference that a result would show."""


def are_alike(one: Structure, other: Structure, tolerance: float = RELATIVE_TOLERANCE) -> bool:
    """Masses and moments count. Mirror images are alike, so compare the space groups too."""
    from pymatgen.analysis.structure_matcher import StructureMatcher
    from pymatgen.core import Element
    from pymatgen.core import Structure as PymatgenStructure

    if one.pbc != other.pbc or one.fixed or other.fixed or sorted(_kinds(one)) != sorted(_kinds(other)):
        return False
    kinds = sorted(set(_kinds(one)))

    def with_an_element_for_each_kind(structure: Structure) -> Any:
        species = [Element.from_Z(1 + kinds.index(kind)) for kind in _kinds(structure)]
        return PymatgenStructure(structure.cell_angstrom, species, structure.scaled_positions)

    matcher = StructureMatcher(tolerance, tolerance, 50 * tolerance, primitive_cell=False, scale=False)
    return len(kinds) < 100 and bool(matcher.fit(*map(with_an_element_for_each_kind, (one, other))))


def _kinds(structure: Structure) -> list[tuple[str, float, float]]:
    moments = structure.magnetic_moments or [0.0] * len(structure.symbols)
    columns = zip(structure.symbols, structure.masses_amu, moments, strict=True)
    return [(symbol, round(mass, 2), round(moment, 3)) for symbol, mass, moment in columns]
