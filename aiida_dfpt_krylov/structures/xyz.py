"""Extended XYZ files. ASE reads the columns; the comment line and the species are first put in the form it knows."""

import io
import re
from functools import partial
from typing import Any

import numpy as np

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.structures.convert import CHARGE_KEY, from_atoms
from aiida_dfpt_krylov.structures.entries import Entry, scalar_fields
from aiida_dfpt_krylov.structures.geometry import check_atom_count
from aiida_dfpt_krylov.structures.labels import Species, parse_label, per_atom
from aiida_dfpt_krylov.structures.structure import Fields, Structure

# A key and its value: quoted, a nested or flat list, or a word. Free text between such pairs is skipped.
_PAIR = re.compile(
    r"""["']?\b([\w-]+)["']?\s*=\s*("(?:\\.|[^"\\])*"|'[^']*'|\[\s*\[.*?\]\s*\]|\[[^\]]*\]|\{[^}]*\}|\S+)"""
)
_SCALAR = re.compile(r"[+-]?(\d{1,99}\.?\d*|\.\d+)([eE][+-]?\d+)?|T|F|[Tt]rue|[Ff]alse")
_SPIN_KEY = re.compile(r"(total_|tot_)?(magmom|magnetization)|(spin_)?mult(iplicity)?")


def xyz_entries(text: str) -> list[Entry]:
    lines, start = text.strip().split("\n"), 0
    entries = []
    while start < len(lines):
        if not lines[start]:
            start += 1
            continue
        if not (count := re.fullmatch(r"\s*(\d+)(\s+[A-Za-z#!].*)?", lines[start])):
            raise InputError(f"line {start + 1} should hold the number of atoms; check that number in the frame above")
        end = start + 2 + int(count[1])
        while end < len(lines) and lines[end].lstrip().startswith("VEC"):
            end += 1
        frame = lines[start + 1 : end]
        entries.append(Entry(partial(_frame, int(count[1]), frame), _fields("".join(frame[:1])), int(count[1])))
        start = end
    return entries


def _fields(comment: str) -> Fields:
    """The keys of a comment line that hold one number, flag or text."""
    values: dict[str, Any] = {}
    for key, written in _PAIR.findall(comment):
        text = re.sub(r"\\(.)", r"\1", written[1:-1]) if written[0] in "\"'" and written[-1] == written[0] else written
        words = re.sub(r"[][{},]", " ", text).split()
        if key.lower() == "properties" or (len(words) > 1 and all(map(_SCALAR.fullmatch, words))):
            continue
        values[key] = text
        if _SCALAR.fullmatch(text) and not re.match(r"0\d", text) and key != "id":
            is_whole = text.lstrip("+-").isdigit()
            values[key] = text[0] in "Tt" if text.isalpha() else int(text) if is_whole else float(text)
    return scalar_fields(values)


def _frame(count: int, lines: list[str]) -> Structure:
    from ase.io.extxyz import read_xyz

    check_atom_count(count)
    if len(lines) <= count:
        raise InputError(f"it lists {max(len(lines) - 1, 0)} of its {count} atoms; the file is cut short")
    keys = {key.lower(): re.sub(r"""[][{}"',]""", " ", value).split() for key, value in _PAIR.findall(lines[0])}
    fields = "".join(keys.get("properties", ["species:S:1:pos:R:3"])).lower().split(":")
    fields = [field.upper() if place % 3 == 1 or field == "z" else field for place, field in enumerate(fields)]
    fields = ["species" if field in ("element", "symbols") and "species" not in fields else field for field in fields]
    names, widths = fields[::3], [int(width) for width in fields[2::3]]
    if "pos" not in names and "positions" not in names or {"species", "Z", "numbers"}.isdisjoint(names):
        raise InputError("its Properties lack the species or the positions; write species:S:1:pos:R:3")
    rows = [line.split() for line in lines[1:]]
    if short := [row for row in rows[:count] if len(row) < sum(widths)]:
        raise InputError(f"the row '{' '.join(short[0])[:60]}' has fewer than {sum(widths)} columns; complete it")
    species: list[Species] = []
    if "species" in names:
        place = names.index("species")
        column, fields[3 * place + 1] = sum(widths[:place]), "S"
        species = _species([row[column].strip("\"'") for row in rows[:count]])
        for row, entry in zip(rows, species, strict=False):
            row[column] = entry.symbol
    comment = f"Properties={':'.join(fields)} {_cell_keys(keys)}"
    atoms = next(read_xyz(io.StringIO("\n".join([str(count), comment, *map(" ".join, rows), ""])), 0))
    atoms.info |= {key: _number(words) for key, words in keys.items() if CHARGE_KEY.fullmatch(key)}
    structure = _with_labels(from_atoms(atoms), species) if species else from_atoms(atoms)
    if spins := [key for key, words in keys.items() if _SPIN_KEY.fullmatch(key) and _says_spin(key, _number(words))]:
        text = f"`{spins[0]}` is not used: spin comes from a moment for each atom. Set model.magnetic_moments."
        structure.notes.extend([text] * (structure.magnetic_moments is None))
    return structure


def _says_spin(key: str, value: float) -> bool:
    return abs(value - ("mult" in key)) > 0.1


def _number(words: list[str]) -> float:
    """A charge such as 1, -2.0 or 2+."""
    match = re.match(r"([+-]?[\d.]+(?:e[+-]?\d+)?)(-?)", "".join(words[:1]).lower())
    return float(match[1]) * (-1 if match[2] else 1) if match else 0.0


def _cell_keys(keys: dict[str, list[str]]) -> str:
    text = ""
    if "lattice" in keys:
        numbers = [float(word) for word in keys["lattice"]]
        if len(numbers) not in (3, 9):
            raise InputError(
                f'its Lattice has {len(numbers)} numbers; give the three vectors as Lattice="ax ay ... cz"'
            )
        text = f'Lattice="{" ".join(map(str, numbers if len(numbers) == 9 else np.diag(numbers).flat))}"'
    if "pbc" in keys:
        text += ' pbc="' + " ".join("T" if word.lower().strip(".")[:1] in "t1" else "F" for word in keys["pbc"]) + '"'
    return text


def _species(labels: list[str]) -> list[Species]:
    """From symbols, labels or atomic numbers."""
    from ase.data import chemical_symbols

    numbers = {int(label) for label in labels if label.isdigit()}
    if numbers and max(numbers) <= len(numbers):
        raise InputError("its species are numbered from 1, like atom types; write their element symbols instead")
    names = {str(number): symbol for number, symbol in enumerate(chemical_symbols)}
    return [parse_label(names.get(label, label)) for label in labels]


def _with_labels(structure: Structure, species: list[Species]) -> Structure:
    """Add what only the labels say: isotopes and oxidation states."""
    implied = per_atom(species)
    standard = [parse_label(symbol).mass_amu for symbol in structure.symbols]
    return structure.model_copy(
        update={
            "masses_amu": implied["masses_amu"] if structure.masses_amu == standard else structure.masses_amu,
            "oxidation_states": structure.oxidation_states or implied["oxidation_states"],
        }
    )
