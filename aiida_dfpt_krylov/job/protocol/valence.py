"""A guess from the formula alone whether a compound is a metal. It serves estimates of cost, and no result."""

from itertools import product

from ase.data import atomic_numbers

from aiida_dfpt_krylov.structures.elements import NONMETALS
from aiida_dfpt_krylov.structures.structure import Structure

_NOBLE_GASES = (0, 2, 10, 18, 36, 54, 86)
_MOST_ELEMENTS = 6


def is_likely_a_metallic_compound(structure: Structure) -> bool:
    """Whether it has metals and nonmetals, and no charges that give each ion a closed shell add up to zero."""
    elements = set(structure.elements)
    if elements <= NONMETALS or elements.isdisjoint(NONMETALS) or len(elements) > _MOST_ELEMENTS:
        return False
    totals = ([structure.symbols.count(one) * charge for charge in _closed_shell_charges(one)] for one in elements)
    return all(sum(charges) for charges in product(*totals))


def _closed_shell_charges(element: str) -> set[int]:
    number = atomic_numbers[element]
    core = max(gas for gas in _NOBLE_GASES if gas < number)
    outer = number - core
    if core == 0:
        return {1, -1} if outer == 1 else {0}
    if core >= 54 and outer > 2:
        if outer <= 17:  # The f electrons stay in the ion.
            return {2, 3, 4}
        outer -= 14
    if core >= 18 and outer > 2:
        if outer <= 12:  # A crystal field also closes d6 and d8, and d2 in Mo and W.
            return {outer - kept for kept in (0, 6, 8, 10, *[2] * (core > 18 and outer == 6)) if outer > kept}
        outer -= 10
    return {outer} if outer <= 2 else {outer, outer - 2, outer - 8}
