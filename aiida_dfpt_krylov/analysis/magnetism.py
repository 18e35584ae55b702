"""Warnings for a magnetic order that is not the one that a run started from."""

from collections.abc import Sequence

import numpy as np

from aiida_dfpt_krylov.notices import Notice

_LOST_BELOW_MUB = 0.02
_MEANT_ABOVE_MUB = 0.7
"""A smaller starting moment only lets an atom polarise, as the 0.6 that many files give every atom."""


def order_notices(started: Sequence[float], by_site: Sequence[float], absolute_mub: float) -> list[Notice]:
    first, last = np.array(started), np.array(by_site)
    if absolute_mub < _LOST_BELOW_MUB * np.count_nonzero(first):
        text = (
            "The magnetic order collapsed: no moment is left, and the results are those of a crystal without spin. "
            "If it should be magnetic, check its volume, and try larger starting moments, less smearing or a U."
        )
        return [Notice("magnetism_collapsed", text)]
    meant = np.abs(first) >= min(_MEANT_ABOVE_MUB, np.abs(first).max())
    # Turning all moments over changes nothing.
    along = last * np.sign(first) * (np.sign(first @ last) or 1)
    if not (changed := np.flatnonzero(meant & (along < _LOST_BELOW_MUB))).size:
        return []
    atoms = ", ".join(map(str, changed[:8])) + " and more" * (changed.size > 8)
    text = (
        f"The magnetic order changed: the moment of atom {atoms} (counted from 0) vanished or turned over. "
        "site_moments_mub has the order that the results are of."
    )
    return [Notice("magnetism_changed", text)]
