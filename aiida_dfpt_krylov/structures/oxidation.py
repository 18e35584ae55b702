"""The oxidation state of a lanthanide, where the structure gives it or its formula makes it evident."""

from collections import Counter
from functools import lru_cache
from math import comb, gcd, prod
from typing import NamedTuple

from aiida_dfpt_krylov.structures.structure import Structure

_OFTEN_DIVALENT, _DIVALENT_IN_HALIDES = ("Sm", "Eu", "Tm", "Yb"), ("Nd", "Dy")
_TETRAVALENT, _OXIDISERS, _HALOGENS = ("Ce", "Pr", "Tb"), {"O", "F", "Cl"}, {"F", "Cl", "Br", "I"}
_MOST_COMBINATIONS = 200_000


class Oxidation(NamedTuple):
    state: float
    """The mean over the element's atoms."""
    is_given: bool


def lanthanide_oxidation(structure: Structure, element: str) -> Oxidation | None:
    """None if nothing tells it, as in an alloy, or if the element has no other state than 3+ in such a crystal."""
    given = zip(structure.symbols, structure.oxidation_states or (), strict=False)
    states = [state for symbol, state in given if symbol == element]
    # Fractions are more often partial charges from another code than oxidation states.
    if states and all(state >= 2 and state % 1 == 0 for state in states):
        return Oxidation(sum(states) / len(states), True)
    counts = Counter(structure.symbols)
    # Where an element cannot leave 3+, its surplus electron is itinerant (NdS), or the anions form pairs (CeC2).
    may_be_2 = element in _OFTEN_DIVALENT or (element in _DIVALENT_IN_HALIDES and _HALOGENS & counts.keys())
    may_be_4 = element in _TETRAVALENT and _OXIDISERS & counts.keys()
    if len(counts) == 1 or not (may_be_2 or may_be_4):
        return None
    units = gcd(*counts.values())
    formula = tuple((name, count // units) for name, count in sorted(counts.items()))
    if not (possible := [balance[element] for balance in _balances(formula)]):
        return None
    # The others are 3+ wherever a neighbour can make up for it (TbMnO3), but europium often is not (EuTiO3).
    return Oxidation(possible[0] if element == "Eu" else min(possible, key=lambda state: abs(state - 3)), False)


@lru_cache(maxsize=256)
def _balances(formula: tuple[tuple[str, int], ...]) -> tuple[dict[str, float], ...]:
    """Each element's mean charge in every neutral assignment of known oxidation states, the likeliest first."""
    from pymatgen.core import Composition, Element

    known = {
        name: Element(name).icsd_oxidation_states or Element(name).common_oxidation_states or (0,)
        for name, _ in formula
    }
    known |= dict.fromkeys(known.keys() & _DIVALENT_IN_HALIDES, (2, 3) if _HALOGENS & known.keys() else (3,))
    within_elements = sum(comb(count + len(known[name]) - 1, count) for name, count in formula)
    between_elements = prod(1 + count * (max(known[name]) - min(known[name])) for name, count in formula)
    if within_elements * max(count for _, count in formula) + between_elements > _MOST_COMBINATIONS:
        return ()
    return tuple(Composition(dict(formula)).oxi_state_guesses(oxi_states_override=known))
