"""The namelists and cards of a pw.x input."""

import ast
import operator
import re
from collections.abc import Callable
from typing import Any

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.units import ANGSTROM_PER_BOHR
from aiida_dfpt_krylov.parsing.validation import shown

_CARDS = (
    "ATOMIC_SPECIES|ATOMIC_POSITIONS|K_POINTS|ADDITIONAL_K_POINTS|CELL_PARAMETERS|REF_CELL_PARAMETERS|OCCUPATIONS|"
    "CONSTRAINTS|ATOMIC_VELOCITIES|ATOMIC_FORCES|SOLVENTS|HUBBARD|TOTAL_CHARGE"
)
_TEXT = r"""'[^'\n]*'|"[^"\n]*\""""
_NAMELIST = re.compile(rf"""(?im)^[ \t]*&\w+((?:{_TEXT}|[^/'"&])*+)(?:/|&end)""")
_NAME = re.compile(r"([A-Za-z]\w*)\s*(\([\d\s,:]*\))?\s*=")
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


class PwInput:
    """It remembers what was asked for, so that the rest can be named."""

    def __init__(self, text: str) -> None:
        text = re.sub(rf"({_TEXT})|[!#].*", lambda match: match[1] or "", text)
        self._values: dict[str, str] = {}
        self._read: set[str] = set()
        for body in _NAMELIST.findall(text):
            self._add_namelist(body)
        rest = _NAMELIST.sub("", text)
        if unclosed := re.search(r"(?m)^\s*(&\w+)", rest):
            raise InputError(f"its namelist {unclosed[1]} does not end; close it, and every quote in it, before a /")
        self.cards: dict[str, tuple[str, list[list[str]]]] = {}
        """For each, the rest of its heading and the words of its lines."""
        _, *parts = re.split(rf"(?im)^[ \t]*({_CARDS})\b(.*)$", rest)
        for name, heading, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
            if name.upper() in self.cards:
                raise InputError(f"it has the card {name.upper()} twice; remove one")
            lines = [re.split(r"[\s,]+", line.strip(" \t,")) for line in body.split("\n") if line.strip(" \t,/")]
            self.cards[name.upper()] = heading.lower(), lines

    def _add_namelist(self, body: str) -> None:
        body = re.sub(_TEXT, lambda match: re.sub(r"[\s,=]", "_", match[0][1:-1].strip()) or "_", body)
        _, *parts = _NAME.split(body)
        for name, index, text in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
            name, index, values = name.lower(), re.sub(r"[\s()]", "", index or ""), []
            for word in filter(None, re.split(r"[\s,;]+", text)):
                repeated = re.fullmatch(r"(\d{1,2})\*(.+)", word)
                values += [repeated[2]] * int(repeated[1]) if repeated else [word]
            is_array = name in ("celldm", "starting_magnetization", "angle1", "angle2", "hubbard_u")
            if is_array and "," not in index and not (index.isdigit() and len(values) > 1):
                first = int(index.partition(":")[0] or 1)
                self._values |= {f"{name}({first + place})": value for place, value in enumerate(values)}
            else:  # Several values for one number are an error once it is asked for: a decimal comma, most often.
                self._values[f"{name}({index})" if index else name] = ",".join(values)

    def number(self, name: str, default: float | None = None) -> float:
        self._read.add(name)
        if name not in self._values and default is None:
            raise InputError(f"its namelist &SYSTEM lacks {name}; add it")
        return arithmetic(self._values[name], name) if name in self._values else default or 0.0

    def is_true(self, name: str) -> bool:
        self._read.add(name)
        return self._values.get(name, "").lower().lstrip(".").startswith("t")

    def option(self, card: str, choices: tuple[str, ...]) -> str:
        """The word after a card's name, which may stand in brackets. Empty if there is none."""
        word = "".join(re.findall(r"[a-z_]+", self.cards.get(card, ("", []))[0])[:1])
        if word and word not in choices:
            raise InputError(f"{card} {word} is not supported; use {', '.join(choices)}")
        return word

    def alat_in_heading(self) -> float:
        """In angstrom. pw.x prints `CELL_PARAMETERS (alat= 10.2)`, and people paste that."""
        found = re.search(r"alat\s*=\s*([\d.]+)", self.cards.get("CELL_PARAMETERS", ("", []))[0])
        return ANGSTROM_PER_BOHR * arithmetic(found[1]) if found else 0.0

    def rows(self, card: str, count: int, width: int) -> list[list[str]]:
        self._read.add(card)
        if card not in self.cards:
            raise InputError(f"it has no card {card}; add it")
        rows = self.cards[card][1]
        if len(rows) != count:
            raise InputError(f"{card} has {len(rows)} lines where {count} are due; correct the card, nat or ntyp")
        most = {"CELL_PARAMETERS": 3, "ATOMIC_SPECIES": 3, "ATOMIC_POSITIONS": 7}[card]
        if odd := [words for words in rows if not width <= len(words) <= most]:
            raise InputError(f"{card} cannot have the line '{' '.join(odd[0])[:60]}'; numbers need a decimal point")
        return rows

    def unread(self) -> dict[str, str]:
        """The variables with their values, and the cards with none."""
        everything = self._values | dict.fromkeys(self.cards, "")
        return {name: value for name, value in everything.items() if name not in self._read}


def arithmetic(word: str, name: str = "") -> float:
    """A Fortran number, or an expression such as 1/3 or 3^(1/2)/2, which pw.x takes for positions."""

    def value(node: Any) -> float:
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            return float(node.value)
        operands = [node.operand] if isinstance(node, ast.UnaryOp) else [node.left, node.right]
        return float(_OPERATORS[type(node.op)](*map(value, operands)))

    text = re.sub(r"(?<![\d.])0+(?=\d)", "", word.lower().replace("d", "e").replace("^", "**"))
    try:
        return value(ast.parse(text[:200], mode="eval").body)
    except (SyntaxError, AttributeError, KeyError, ArithmeticError, TypeError, ValueError):
        raise InputError(f"{name and f'{name} = '}{shown(word)} is not a number; write it like 0.25 or 1/4") from None
