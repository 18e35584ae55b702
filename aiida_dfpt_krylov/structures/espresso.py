"""Inputs of Quantum ESPRESSO's pw.x, as its INPUT_PW describes them.

ASE's reader loses the masses and the charge, gives all species of an element one moment, and knows no `ibrav`.
"""

import re
from typing import Any

import numpy as np

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.pseudos import default_name, load_pseudopotential
from aiida_dfpt_krylov.engine.units import ANGSTROM_PER_BOHR
from aiida_dfpt_krylov.structures.bravais import bravais_cell
from aiida_dfpt_krylov.structures.constraints import fixed_keys
from aiida_dfpt_krylov.structures.convert import collinear_moments
from aiida_dfpt_krylov.structures.espresso_syntax import PwInput, arithmetic
from aiida_dfpt_krylov.structures.geometry import check_atom_count
from aiida_dfpt_krylov.structures.labels import Species, parse_label, per_atom
from aiida_dfpt_krylov.structures.structure import Structure, unused_notes

_CHANGES_THE_PHYSICS = {
    "input_dft": "set model.functional",
    "vdw_corr|london|xdm|ts_vdw": "set model.dispersion, which gives D3",
    "assume_isolated": "for a sheet, set model.two_dimensional",
    "tot_magnetization|constrained_magnetization": "the moments are not constrained",
    "lspinorb": "set model.spin_orbit",
    "tefield|lelfield|gate|lfcp|lgcscf|trism|twochem": "there are no fields, gates, solvents or excited carriers",
    "press": "set relax.pressure_gpa",
    "cell_dofree": "see relax.cell and relax.volume",
    "CONSTRAINTS|ATOMIC_FORCES|OCCUPATIONS|SOLVENTS|TOTAL_CHARGE": "it is not supported",
}
"""Settings that make another problem of the same crystal, each with what to do."""
_OFF = re.compile(r"(?i)\.?f(alse)?\.?|none|all|-10000(\.0*)?|[+-]?(0+\.?|\.0)0*([ed][+-]?\d+)?")
_PLACEHOLDER_MASS_AMU = 1.0


def looks_like_pw_input(text: str) -> bool:
    return bool(re.search(r"(?im)^\s*&system\b", text) and re.search(r"(?im)^\s*&control\b|atomic_(spec|pos)", text))


def pw_structure(text: str) -> Structure:
    given, notes = PwInput(text), list[str]()
    if charge := given.number("tot_charge", 0):
        raise InputError(f"tot_charge is {charge:g}; only neutral cells can be computed, so remove it if this one is")
    if given.number("space_group", 0):
        raise InputError("space_group and crystal_sg are not supported; list every atom, or save the crystal as a CIF")
    count, kinds = int(given.number("nat")), int(given.number("ntyp"))
    check_atom_count(count)
    cell, alat = _cell(given)
    species = {words[0].lower(): _species(words, notes) for words in given.rows("ATOMIC_SPECIES", kinds, 2)}
    if len(species) < kinds:
        raise InputError("ATOMIC_SPECIES has one label twice; give each species its own, like Fe1 and Fe2")
    rows = given.rows("ATOMIC_POSITIONS", count, 4)
    if unknown := [words[0] for words in rows if words[0].lower() not in species]:
        raise InputError(f"the label {unknown[0]!r} of ATOMIC_POSITIONS is not in ATOMIC_SPECIES; correct either")
    places = [list(species).index(words[0].lower()) for words in rows]
    moments = _moments(given, list(species.values()), notes)
    return Structure.parse(
        per_atom([species[words[0].lower()] for words in rows])
        | fixed_keys([_fixed_flags(words) for words in rows], "cartesian")
        | {"cell_angstrom": cell, "scaled_positions": _positions(given, rows, cell, alat)}
        | {"magnetic_moments": None if moments is None else collinear_moments(moments[places])}
        | {"notes": notes + _hubbard_notes(given, list(species.values())) + _settings_notes(given)}
    )


def _cell(given: PwInput) -> tuple[np.ndarray, float]:
    """The lattice vectors and the unit `alat`, in angstrom."""
    ibrav, bohr, angstrom = int(given.number("ibrav")), given.number("celldm(1)", 0), given.number("a", 0)
    if bohr and angstrom:
        raise InputError("it gives both celldm(1) and A; remove one")
    alat = angstrom or bohr * ANGSTROM_PER_BOHR
    if ibrav and not alat:
        raise InputError(f"ibrav = {ibrav} needs the lattice parameter; add celldm(1) or A")
    if ibrav and bohr:
        cell = alat * bravais_cell(ibrav, *(given.number(f"celldm({index})", 0) for index in range(2, 7)))
    elif ibrav:
        ab, ac, bc = (given.number(name, 0) for name in ("cosab", "cosac", "cosbc"))
        cosines = (bc, ac, ab) if ibrav == 14 else (ab, ac, 0.0)
        cell = alat * bravais_cell(ibrav, given.number("b", 0) / alat, given.number("c", 0) / alat, *cosines)
    if ibrav and "CELL_PARAMETERS" in given.cards:
        raise InputError(f"it gives both ibrav = {ibrav} and CELL_PARAMETERS; remove the card, or set ibrav = 0")
    if ibrav:
        return cell, alat
    unit = given.option("CELL_PARAMETERS", ("alat", "bohr", "angstrom")) or ("alat" if alat else "bohr")
    alat = alat or given.alat_in_heading()
    if unit == "alat" and not alat:
        raise InputError("CELL_PARAMETERS are in units of alat; add celldm(1) or A")
    cell = np.array([[arithmetic(word) for word in words[:3]] for words in given.rows("CELL_PARAMETERS", 3, 3)])
    cell *= {"alat": alat, "bohr": ANGSTROM_PER_BOHR, "angstrom": 1.0}[unit]
    return cell, alat or float(np.linalg.norm(cell[0]))


def _positions(given: PwInput, rows: list[list[str]], cell: np.ndarray, alat: float) -> np.ndarray:
    written = np.array([[arithmetic(word) for word in words[1:4]] for words in rows])
    unit = given.option("ATOMIC_POSITIONS", ("alat", "bohr", "angstrom", "crystal")) or "alat"
    if unit == "crystal":
        return written
    return written * {"alat": alat, "bohr": ANGSTROM_PER_BOHR, "angstrom": 1.0}[unit] @ np.linalg.pinv(cell)


def _fixed_flags(words: list[str]) -> list[bool]:
    flags = words[4:] or ["1"] * 3
    if len(flags) != 3 or not set(flags) <= {"0", "1"}:
        raise InputError(f"in '{' '.join(words)[:60]}', only three flags, each 0 or 1, may follow the position")
    return [flag == "0" for flag in flags]


def _species(words: list[str], notes: list[str]) -> Species:
    """A label is a symbol, and then a digit, a letter, or anything after _ or -."""
    letters = re.split("[^A-Za-z]", words[0])[0]
    try:
        entry = parse_label(letters[:2])
    except InputError:
        entry = parse_label(letters[:1] if len(letters) == 2 else words[0])
    mass = arithmetic(words[1])
    if mass <= 0:  # pw.x then takes the standard one.
        return entry
    if mass == _PLACEHOLDER_MASS_AMU and entry.symbol != "H":
        notes.append(f"The mass 1 of {words[0]} is taken for a placeholder, and {entry.mass_amu:g} amu is used.")
        return entry
    if entry.symbol != "H" and abs(mass / entry.mass_amu - 1) > 0.2:
        notes.append(f"The mass of {words[0]} is used as given, {mass:g} amu, though {entry.mass_amu:g} is standard.")
    return entry._replace(mass_amu=mass)


def _moments(given: PwInput, species: list[Species], notes: list[str]) -> np.ndarray | None:
    """For each species, in Bohr magnetons: numbers, or vectors in a non-collinear input."""

    def by_species(name: str) -> np.ndarray:
        return np.array([given.number(f"{name}({index + 1})", 0) for index in range(len(species))])

    moments, is_noncollinear = by_species("starting_magnetization"), given.is_true("noncolin")
    if given.number("nspin", 1) == 1 and not is_noncollinear:
        notes += ["starting_magnetization is ignored, as in pw.x, because nspin is not 2."] * bool(moments.any())
        return None
    if not moments.any():
        notes.append(
            "The input has spin but no starting_magnetization, so the run has none. Set model.magnetic_moments."
        )
        return None
    if np.abs(moments).max() < 1:
        moments *= [_usual_valence(entry.symbol) for entry in species]
        listed = ", ".join(f"{entry.symbol} {moment:g}" for entry, moment in zip(species, moments, strict=True))
        notes.append(f"starting_magnetization is per valence electron, which gives {listed} Bohr magnetons.")
    moments = np.clip(moments, -20, 20)
    if not is_noncollinear:
        return moments
    polar, azimuth = np.radians(by_species("angle1")), np.radians(by_species("angle2"))
    axes = [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]
    return moments[:, None] * np.transpose(axes)


def _usual_valence(element: str) -> float:
    """That of the default GTH pseudopotential, which keeps semicore states as most tables do."""
    try:
        return load_pseudopotential(element, default_name(element, "pbe")).valence
    except InputError:
        return 14.0


def _hubbard_notes(given: PwInput, species: list[Species]) -> list[str]:
    """A U belongs to its projectors, which differ between the codes, so the user must take it over."""
    values: dict[str, Any] = {}
    for words in given.cards["HUBBARD"][1] if "HUBBARD" in given.cards else []:
        if len(words) == 3 and words[0].upper() == "U":
            values[_species([words[1].split("-")[0], "0"], []).symbol] = arithmetic(words[2])
    for index, entry in enumerate(species if given.is_true("lda_plus_u") else []):
        if value := given.number(f"hubbard_u({index + 1})", 0):
            values[entry.symbol] = value
    if not values and "HUBBARD" not in given.cards:
        return []
    setting = ", ".join(f"{element}: {value:g}" for element, value in values.items())
    return [
        f"The Hubbard parameters of the file (HUBBARD, Hubbard_U) are not used: only a U in the job is, as in "
        f"model.hubbard_u_ev: {{{setting}}}. It acts on atomic orbitals that are not orthogonalised."
    ]


def _settings_notes(given: PwInput) -> list[str]:
    notes, rest = [], []
    for name, value in given.unread().items():
        advice = next((text for names, text in _CHANGES_THE_PHYSICS.items() if re.fullmatch(names, name)), None)
        if advice and not (value and _OFF.fullmatch(value)):
            notes.append(f"{name}{value and f' = {value[:40]}'} of the file is not used; {advice}.")
        elif name != "HUBBARD":
            rest.append(name.partition("(")[0])
    return notes + unused_notes([*rest, "the pseudopotentials"])
