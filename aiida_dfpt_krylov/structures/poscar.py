"""VASP's POSCAR, CONTCAR and XDATCAR files.

ASE's reader takes elements from any word of the title and ignores whatever follows the counted atoms.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.structures.constraints import fixed_keys
from aiida_dfpt_krylov.structures.geometry import check_atom_count
from aiida_dfpt_krylov.structures.labels import Species, parse_label, per_atom
from aiida_dfpt_krylov.structures.structure import Structure, unused_notes

Lines = list[list[str]]
"""The words of each line, without comments."""

_NUMBER = re.compile(r"(?i)[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf)")
_FLAG = re.compile(r"(?i)\.?(t(rue)?|f(alse)?)\.?")


class _Header(NamedTuple):
    title: str
    scale: np.ndarray
    """The factors of the three Cartesian axes."""
    cell: np.ndarray
    symbols: list[str]
    counts: list[int]


def looks_like_poscar(text: str) -> bool:
    lines = _words(text[:2000])
    return any(_starts_header(lines, start) for start in range(1, 4))


def poscar_entries(text: str, path: Path) -> list[Callable[[], Structure]]:
    """One entry for each frame. A frame of an XDATCAR has a header of its own only if the cell changes."""
    titles, lines = text.split("\n"), _words(text)
    starts = [start for start in range(1, len(lines)) if _starts_header(lines, start)]
    if not starts:
        raise InputError(
            "its header is not that of a POSCAR; give a title, a scale, three lattice vectors, the elements and their "
            "counts, with decimal points in the numbers"
        )
    entries: list[Callable[[], Structure]] = []
    for start, end in zip(starts, [*(start - 1 for start in starts[1:]), len(lines)], strict=True):
        header, body = _header(titles[start - 1], lines[start:end])
        frames = [row for row, words in enumerate(body) if re.search("(?i)[ck]onfig.*=", " ".join(words))]
        if not frames and "xdatcar" in path.name.lower():  # Older versions part the frames by blank lines.
            frames = [row for row, words in enumerate(body[:-1]) if not words and body[row + 1]]
        for first, last in zip(frames or [0], [*frames[1:], len(body)], strict=True):
            entries.append(partial(_frame, header, body[first:last], path))
    return entries


def _words(text: str) -> Lines:
    return [re.split("[!#]", line)[0].split() for line in text.split("\n")]


def _numbers(words: list[str]) -> list[float]:
    """The numbers with which a line starts. VASP ignores whatever follows them."""
    return [float(word) for word in takewhile(_NUMBER.fullmatch, words)]


def _starts_header(lines: Lines, start: int) -> bool:
    """Whether a scale stands here, followed by three vectors and then by elements and counts, or counts alone."""
    if start >= len(lines) or not _numbers(lines[start]):
        return False
    rows = [words for words in lines[start : start + 16] if words]
    if len(rows) < 6 or any(len(_numbers(words)) < 3 for words in rows[1:4]):
        return False
    if rows[4][0][0].isalpha():
        counts = next((words for words in rows[5:] if not words[0][0].isalpha()), [""])
    else:
        counts = rows[4]
    is_count = [word.isdigit() and int(word) > 0 for word in takewhile(_NUMBER.fullmatch, counts)]
    # Rows of positions can look the same, but the line before them is no title.
    follows_positions = start > 6 and (len(_numbers(lines[start])) >= 3 or len(_numbers(lines[start - 1])) >= 3)
    return bool(is_count) and all(is_count) and not follows_positions


def _header(title: str, lines: Lines) -> tuple[_Header, Lines]:
    """The header that starts at the scale, and the lines after it."""
    filled = [row for row, words in enumerate(lines) if words]
    factors, cell = _numbers(lines[0]), np.array([_numbers(lines[row])[:3] for row in filled[1:4]])
    scale = np.array(factors[:3] if len(factors) >= 3 else factors[:1] * 3)
    if scale[0] < 0:  # A negative scale is the volume of the cell.
        scale = np.full(3, np.cbrt(-scale[0] / abs(np.linalg.det(cell))))
    # A long list of elements is wrapped, and so are its counts.
    symbol_rows = list(takewhile(lambda row: lines[row][0][0].isalpha(), filled[4:]))
    count_rows = filled[4 + len(symbol_rows) :][: len(symbol_rows) or 1]
    symbols = [word for row in symbol_rows for word in lines[row]]
    counts = [int(count) for row in count_rows for count in _numbers(lines[row])]
    check_atom_count(sum(counts))
    if symbols and len(list(takewhile(_is_element, symbols))) != len(counts):
        for symbol in symbols[: len(counts)]:
            parse_label(symbol)
        raise InputError(f"it names {len(symbols)} elements for {len(counts)} counts; give a count for each")
    return _Header(title, scale, cell * scale, symbols[: len(counts)], counts), lines[count_rows[-1] + 1 :]


def _frame(header: _Header, lines: Lines, path: Path) -> Structure:
    first = next((row for row, words in enumerate(lines) if _numbers(words)), len(lines))
    modes = [words[0][0].lower() for words in lines[:first] if words]
    if first == (modes[:1] == ["s"]):
        raise InputError("the line that says Direct or Cartesian is missing; add it before the positions")
    rows = _position_rows(lines[first:], sum(header.counts))
    positions = np.array([_numbers(words)[:3] for words in rows])
    # Any other mode line means Direct, even a blank one.
    if modes[-1:] in (["c"], ["k"]):
        positions = positions * header.scale @ np.linalg.pinv(header.cell)
    species, notes = _species(header, rows, path)
    if modes[:1] == ["s"]:
        fixed = fixed_keys([_fixed_flags(words) for words in rows])
    else:
        fixed, flagged = {}, any(_FLAG.fullmatch(word) for words in rows for word in words[4:6])
        notes += ["The flags after the positions are ignored, as no line says Selective dynamics."] * flagged
    following = [words for words in lines[first:] if words][len(rows) :]
    if any(any(_numbers(words)) for words in following):
        notes += unused_notes(["the velocities or other data after the positions"])
    geometry = {"cell_angstrom": header.cell, "scaled_positions": positions}
    return Structure.parse(per_atom(species) | geometry | fixed | {"notes": notes})


def _fixed_flags(words: list[str]) -> list[bool]:
    """T lets a coordinate move. The flags refer to the lattice vectors, even beside Cartesian positions."""
    flags = words[3:6]
    if not flags or not any(map(_FLAG.fullmatch, words[3:][1:3])) and _is_element(flags[0]):
        return [False] * 3
    if len(flags) < 3 or not all(map(_FLAG.fullmatch, flags)):
        raise InputError(
            f"with Selective dynamics, '{' '.join(words)[:60]}' needs three flags, each T or F; correct it"
        )
    return [flag.lower().lstrip(".").startswith("f") for flag in flags]


def _position_rows(lines: Lines, count: int) -> Lines:
    """The rows of the atoms. After a blank line, a velocity for each atom or the grid of a CHGCAR may follow."""
    numeric = list(takewhile(lambda words: not words or _numbers(words), lines))
    block, rows = list(takewhile(bool, numeric)), [words for words in numeric if words]
    if len(rows) != count and (len(block) != count or len(rows) < 2 * count):
        found = len(rows) if len(block) == count else len(block)
        cause = "the file is cut short, or a count is too high" if found < count else "correct the counts"
        raise InputError(f"it lists {found} positions for {count} atoms; {cause}")
    if short := [words for words in rows[:count] if len(_numbers(words)) < 3]:
        raise InputError(f"the position '{' '.join(short[0])[:60]}' does not start with three numbers; correct it")
    return rows[:count]


def _is_element(word: str) -> bool:
    with suppress(InputError):
        return bool(parse_label(word))
    return False


def _species(header: _Header, rows: Lines, path: Path) -> tuple[list[Species], list[str]]:
    """The species of each atom, and notes for the user. VASP 4 has no line of elements."""
    symbols = header.symbols or _potcar_symbols(path, len(header.counts))
    notes: list[str] = []
    if fractional := [symbol for symbol in symbols if re.match(r"H\d?\.\d", symbol)]:
        raise InputError(f"{fractional[0]} is a hydrogen of fractional charge, which is not supported; use H")
    # Many programs write the element after each position, and after its three flags if there are any.
    remarks = [re.sub(r"(?i)^(\.?[tf](rue|alse)?\.?( |$)){3}", "", " ".join(words[3:])) for words in rows]
    remarked = [parse_label(remark.split()[0]) for remark in remarks if remark and _is_element(remark.split()[0])]
    if not symbols and len(remarked) == len(rows):
        return remarked, notes
    if not symbols:
        # The title is a comment, unless it is nothing but one element for each count.
        symbols = re.findall(r"[A-Z][a-z]?", header.title)
        is_formula = re.fullmatch(r"([A-Z][a-z]?|[\d\s_,-])+", header.title) and all(map(_is_element, symbols))
        if not is_formula or len(symbols) != len(header.counts):
            raise InputError("it does not name its elements; add a line with them above the counts, like 'Mg O'")
        notes = [f"The file has no line of elements, so {' '.join(symbols)} was taken from its title."]
    species = [parse_label(symbol) for symbol, count in zip(symbols, header.counts, strict=True) for _ in range(count)]
    if len(remarked) == len(rows) and [entry.symbol for entry in remarked] != [entry.symbol for entry in species]:
        notes.append("The elements written after the positions differ from those of the header, which were used.")
    return species, notes


def _potcar_symbols(path: Path, count: int) -> list[str]:
    """The elements of a POTCAR or OUTCAR beside the file; empty if there is none with that many."""
    from ase.io import ParseError
    from ase.io.vasp import atomtypes_outpot

    with suppress(ParseError):
        return list(atomtypes_outpot(path, count))
    return []
