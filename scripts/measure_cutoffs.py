"""Measure each protocol's cutoff for every GTH pseudopotential, and write the table that the package ships."""

import csv

from ase.data import atomic_numbers

from aiida_dfpt_krylov.engine.pseudos import load_pseudopotential
from aiida_dfpt_krylov.engine.pseudos.gth_table import gth_names
from aiida_dfpt_krylov.job.pseudos.cutoffs import CRITERIA, TABLE, measure_cutoffs


def main() -> None:
    rows = [["element", "name", *(f"{protocol}_ha" for protocol in CRITERIA)]]
    for element, names in sorted(gth_names().items(), key=lambda item: atomic_numbers[item[0]]):
        for name in names:
            cutoffs = measure_cutoffs(load_pseudopotential(element, name))
            print(element, name, cutoffs or "has no value: its pseudo-atom does not converge", flush=True)
            if cutoffs:
                rows.append([element, name, *(f"{cutoff:g}" for cutoff in cutoffs.values())])
    with TABLE.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)


if __name__ == "__main__":
    main()
