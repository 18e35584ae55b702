"""Gives runs that earlier versions stored the scalars that runs have today, so that one filter covers them all."""

from collections.abc import Sequence
from math import hypot, prod
from typing import Any

import numpy as np

from aiida_dfpt_krylov.analysis.scalars import AT_ROOM_TEMPERATURE, largest_born_charge, thermal_scalars
from aiida_dfpt_krylov.reports.files import read_named_arrays
from aiida_dfpt_krylov.reports.runs import Run, symbols_of
from aiida_dfpt_krylov.structures.symmetry import named_space_group

_THERMAL_ARRAYS = ("temperatures_k", *AT_ROOM_TEMPERATURE.values())


def add_missing_scalars(runs: Sequence[Run]) -> None:
    curves: dict[Run, dict[str, str]] = {}
    for run in runs:
        run.results = run.results | _from_results(run)
        if "output_arrays" in run.nodes and not AT_ROOM_TEMPERATURE.keys() & run.results.keys():
            keys = run.nodes["output_arrays"].array_keys(_THERMAL_ARRAYS)
            curves |= {run: keys} if len(keys) == len(_THERMAL_ARRAYS) else {}
    for run, arrays in read_named_arrays(curves).items():
        run.results |= thermal_scalars(arrays)


def _from_results(run: Run) -> dict[str, Any]:
    results, scalars = run.results, {}
    for tensor in ("epsilon_infinity", "epsilon_static"):
        if results.get(tensor) and f"{tensor}_mean" not in results:
            scalars[f"{tensor}_mean"] = sum(results[tensor][axis][axis] for axis in range(3)) / 3
    if results.get("born_charges_corrected") and "largest_born_charge" not in results:
        scalars["largest_born_charge"] = largest_born_charge(results["born_charges_corrected"])
    if results.get("forces_ha_bohr") and "largest_force_ha_bohr" not in results:
        scalars["largest_force_ha_bohr"] = max(hypot(*force) for force in results["forces_ha_bohr"])
    if "energy_ha" in results and run.structure and "volume_angstrom3" not in results:
        scalars["volume_angstrom3"] = float(abs(np.linalg.det(run.structure.attributes["cell"]))) * prod(run.supercell)
    if results and run.structure and "space_group" not in results:
        cell, sites = np.array(run.structure.attributes["cell"]), run.structure.attributes["sites"]
        scaled = [site["position"] for site in sites] @ np.linalg.inv(cell)
        scalars |= named_space_group(cell, scaled, symbols_of(run.structure))
    return scalars
