"""The engine's own files, `checkpoint.npz` and `ground_state.npz`: plain arrays with a format version."""

import json
import zipfile
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from aiida_dfpt_krylov.engine.basis.waves import Waves
from aiida_dfpt_krylov.engine.parallel import Team
from aiida_dfpt_krylov.engine.scf.bands import Bands
from aiida_dfpt_krylov.engine.scf.filling import Filling
from aiida_dfpt_krylov.engine.scf.ground_state import GroundState
from aiida_dfpt_krylov.engine.scf.guess import transferred
from aiida_dfpt_krylov.engine.system import System
from aiida_dfpt_krylov.job.execution import orbital_file
from aiida_dfpt_krylov.parsing.writing import atomic_file

FORMAT_VERSION = 1
WITHOUT_ORBITALS_VERSION = 2
"""Of a `ground_state.npz` that holds all but the orbitals."""
CHECKPOINT_FILE = "checkpoint.npz"
GROUND_STATE_FILE = "ground_state.npz"

Stored = dict[str, Any]


def write(path: Path, arrays: Stored, version: int = FORMAT_VERSION) -> None:
    versioned: Stored = arrays | {"format_version": version}
    with atomic_file(path) as stream:
        np.savez(stream, **versioned)


def read(path: Path, team: Team | None = None) -> Stored | None:
    """None if the file is missing, damaged or in a newer format.

    With a `team` it is a ground state, of whose orbitals only this member's are read, as `my_orbitals`.
    """
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            if archive["format_version"] not in (FORMAT_VERSION, WITHOUT_ORBITALS_VERSION):
                return None
            if team is None or archive["format_version"] == WITHOUT_ORBITALS_VERSION:
                return dict(archive)
            stored = {name: archive[name] for name in archive if name != "orbitals"}
            checksums = stored.get("orbital_checksums")
            return stored | {"my_orbitals": orbital_file.read_share(stream, team, stored["sizes"], checksums)}
    except (OSError, EOFError, ValueError, KeyError, TypeError, NotImplementedError, zipfile.BadZipFile, zlib.error):
        return None


def present(**arrays: np.ndarray | None) -> Stored:
    return {name: array for name, array in arrays.items() if array is not None}


def pack_waves(waves: Waves) -> Stored:
    return {"reciprocal": waves.reciprocal, "point": waves.point, "miller": waves.miller}


def unpack_waves(stored: Stored) -> Waves:
    return Waves(stored["reciprocal"], stored["point"], stored["miller"])


def matches(stored: Stored, expected: Stored) -> bool:
    """Numbers may differ by what a database keeps of them."""
    # Files of the first release lack these two. It knew no other settings, and compared fewer form factors.
    stored = {"other_settings": "{}", "form_factors": expected.get("form_factors")} | stored

    def same(found: np.ndarray, value: Any) -> bool:
        if isinstance(value, str):
            return str(found) == value
        return found.shape == np.shape(value) and np.allclose(found, value, rtol=1e-10, atol=1e-10)

    return all(name in stored and same(stored[name], value) for name, value in expected.items())


def write_ground_state(path: Path, state: GroundState, results: dict[str, Any], signature: Stored) -> None:
    """Every process calls this. Rank 0 writes, and the others send it their orbitals a few at a time."""
    team, everyone = state.system.team, [bands for spins in state.bands for bands in spins]
    if not state.has_orbitals:
        if team.rank == 0:
            write(path, _all_but_orbitals(state, results) | signature, WITHOUT_ORBITALS_VERSION)
        return
    checksums, orbitals = orbital_file.checksums(team, everyone), orbital_file.collected(team, everyone)
    if team.rank != 0:
        next(orbitals, None)
        return
    stored: Stored = _all_but_orbitals(state, results) | signature | {"orbital_checksums": checksums}
    with atomic_file(path) as stream:
        np.savez(stream, format_version=FORMAT_VERSION, **stored)
        orbital_file.append(stream, stored["sizes"], orbitals)


def _all_but_orbitals(state: GroundState, results: dict[str, Any]) -> Stored:
    stored = pack_waves(state.system.fields.waves) | {
        "density": state.density,
        "potential": state.potential,
        "weights": state.weights,
        "kpoints": np.array([spins[0].waves.point for spins in state.bands]),
        "filling": json.dumps(asdict(state.filling)),
        "results": json.dumps(results),
    }
    stored |= present(site_matrices=state.site_matrices, site_potential=state.site_potential)
    everyone = [bands for spins in state.bands for bands in spins]
    if state.has_orbitals:
        stored["orbital_miller"] = np.concatenate([spins[0].waves.miller.astype(np.int16) for spins in state.bands])
    return stored | {
        "sizes": np.array([(len(bands.energies), len(bands.waves)) for bands in everyone]),
        "energies": np.concatenate([bands.energies for bands in everyone]),
        "residuals": np.concatenate([bands.residuals for bands in everyone]),
    }


def unpack_ground_state(stored: Stored, system: System) -> tuple[GroundState, dict[str, Any]]:
    """The state, and the results of the step that made it."""

    def split(name: str, lengths: np.ndarray) -> list[np.ndarray]:
        return np.split(stored[name], np.cumsum(lengths)[:-1])

    sizes, n_spins = stored["sizes"], system.n_spins
    orbitals, has_orbitals = stored.get("my_orbitals", {}), "orbital_miller" in stored
    if "orbitals" in stored:
        orbitals = dict(enumerate(split("orbitals", sizes.prod(axis=1))))
    millers = split("orbital_miller", sizes[::n_spins, 1]) if has_orbitals else np.zeros((len(stored["kpoints"]), 0, 3))
    waves = [
        Waves(system.crystal.reciprocal, point, miller.astype(np.int32), system.components)
        for point, miller in zip(stored["kpoints"], millers, strict=True)
    ]
    levels = zip(split("energies", sizes[:, 0]), split("residuals", sizes[:, 0]), strict=True)
    everyone = [
        Bands(
            waves[index // n_spins],
            energies,
            orbitals.get(index, np.empty(0, complex)).reshape(len(energies), -1),
            residuals,
        )
        for index, (energies, residuals) in enumerate(levels)
    ]
    filling = json.loads(str(stored["filling"]))
    fields = np.array([stored["density"], stored["potential"]])
    density, potential = transferred(fields, unpack_waves(stored), system.fields.waves)
    bands = [everyone[first : first + n_spins] for first in range(0, len(everyone), n_spins)]
    filling["counts"] = tuple(filling["counts"])
    on_sites = stored.get("site_matrices"), stored.get("site_potential")
    state = GroundState(
        system, density, potential, Filling(**filling), stored["weights"], bands, *on_sites, has_orbitals
    )
    return state, json.loads(str(stored["results"]))


def pack_group(name: str, entries: Stored | None) -> Stored:
    """Nests `entries` under one name."""
    return {f"{name}.{key}": value for key, value in (entries or {}).items()}


def unpack_group(name: str, stored: Stored) -> Stored:
    """Empty if the file has no such group, as those of earlier releases have not."""
    return {key.removeprefix(f"{name}."): value for key, value in stored.items() if key.startswith(f"{name}.")}
