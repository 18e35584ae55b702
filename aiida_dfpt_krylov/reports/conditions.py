"""The language of `report --where` and `--sort`. The page's filter (page/filter.js) reads the same one.

A condition is a list of terms that must all hold, with spaces, commas or `and` between them. `not` negates the next
term, and `or` starts an alternative. A term is one of `TRAITS`, an element, a yes-or-no key, or a comparison:
`key > 10`, `5 < key <= 10`, `key = 5..10`, `functional = pbe`. A comparison is false for a run without that key.
"""

import operator
import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from math import isclose, isfinite
from typing import Any
from unicodedata import normalize

from ase.data import chemical_symbols

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.parsing.validation import nearest
from aiida_dfpt_krylov.progress import PROGRESS
from aiida_dfpt_krylov.reports.columns import Row, describe_mesh, titles
from aiida_dfpt_krylov.reports.declarations import all_quantities, choices_of, setting_fields
from aiida_dfpt_krylov.reports.runs import TRAITS, Run

Test = Callable[[Run, Row], bool]

_VERDICTS = {"verdict on stability": ("stable", "unstable"), "verdict on their gap": ("metal", "insulator")}
_ORDERS: dict[str, Any] = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_OPERATOR = "<=|>=|!=|==?|<|>"
_TERM = re.compile(r"""(?:"[^"]*"|'[^']*'|[^\s,])+""")


class Keys:
    """The keys that these runs have or that a task declares. A column's title stands for its key."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self._rows = rows
        declared = all_quantities()
        self.asked: dict[str, Test] = {}
        """What the conditions have asked about, each with the test of whether a run has it."""
        self.all = {*declared, *setting_fields(), *(key for row in rows for key in row)}
        self._titles = {_as_typed(title): key for title, key in titles().items()}

    def named(self, name: str) -> str:
        # Without any run the keys of settings are unknown, and the report is empty whatever is asked.
        spellings = (name, self._titles.get(_as_typed(name.partition("(")[0])), f"entry.{name.lstrip('_')}")
        key = next((key for key in spellings if key in self.all), name)
        if key not in self.all and self._rows:
            raise InputError(f"no selected run has a key {name!r}; the nearest is {nearest(name, self.all)!r}")
        return key

    def ask(self, key: str) -> None:
        self.asked[f"value of {key}"] = lambda run, row: row.get(key) is not None

    def values(self, key: str) -> list[Any]:
        return [row[key] for row in self._rows if row.get(key) is not None]

    def refuse_arrays(self, key: str) -> None:
        if any(isinstance(value, list | dict) for value in self.values(key)):
            scalars = {name for row in self._rows for name, value in row.items() if isinstance(value, int | float)}
            raise InputError(f"{key} is not a single number; the nearest key that is one is {nearest(key, scalars)!r}")


def _as_typed(title: str) -> str:
    """Lets `ε0` stand for `ε₀`."""
    return normalize("NFKC", title).replace(" ", "").lower()


def listed(names: str | Iterable[str]) -> list[str]:
    """Names, each given by itself or with commas between them."""
    texts = [names] if isinstance(names, str) else names
    return [name.strip() for text in texts for name in text.split(",") if name.strip()]


def filtered_and_sorted(runs: Sequence[Run], where: str | Iterable[str], sort: str | Iterable[str]) -> list[Run]:
    pairs = [(run, run.row()) for run in runs]
    keys = Keys([row for _, row in pairs])
    tests = [_condition(text, keys) for text in ([where] if isinstance(where, str) else where)]
    for subject, has_it in keys.asked.items():
        if count := sum(not has_it(*pair) for pair in pairs):
            PROGRESS.warning(
                f"Note: {count:,} of {len(pairs):,} runs have no {subject}, so a condition on it is false."
            )
    pairs = [pair for pair in pairs if all(test(*pair) for test in tests)]
    for name in reversed(listed(sort)):
        key = keys.named(name.removeprefix("-"))
        if not all(map(_is_mesh, keys.values(key))):
            keys.refuse_arrays(key)
        known = [pair for pair in pairs if pair[1].get(key) is not None]
        known.sort(key=lambda pair: (isinstance(pair[1][key], str), pair[1][key]), reverse=name.startswith("-"))
        pairs = known + [pair for pair in pairs if pair[1].get(key) is None]
    return [run for run, _ in pairs]


def _condition(text: str, keys: Keys) -> Test:
    alternatives: list[list[tuple[Test, bool]]] = [[]]
    wanted = True
    for term in _TERM.findall(re.sub(rf"\s*({_OPERATOR}|\.\.)\s*", r"\1", _with_titles_as_words(text))):
        if term.lower() == "or":
            alternatives.append([])
        elif term.lower() == "not":
            wanted = not wanted
        elif term.lower() != "and":
            alternatives[-1].append((_term(term, keys), wanted))
            wanted = True
    if not wanted or not all(alternatives):
        raise InputError(f"the condition {text!r} is incomplete; write it like 'stable and epsilon_static_mean > 10'")
    return lambda run, row: any(all(test(run, row) == wanted for test, wanted in terms) for terms in alternatives)


def _with_titles_as_words(text: str) -> str:
    """A column's title beside an operator may be written as it stands, with its spaces and its unit."""
    written = "|".join(map(re.escape, sorted(titles(), key=len, reverse=True)))
    title = rf"(?<![^\s,<>=])({written})(\s*\((?:[^()]|\([^()]*\))*\))?(?=\s*({_OPERATOR}))"
    return re.sub(rf"""("[^"]*"|'[^']*')|{title}""", lambda m: m[1] or m[2].replace(" ", ""), text, flags=re.IGNORECASE)


def _term(term: str, keys: Keys) -> Test:
    parts = [re.sub(r"""^(["'])(.*)\1$""", r"\2", part) for part in re.split(f"({_OPERATOR})", term)]
    match parts:
        case [word]:
            return _word(word, keys)
        case [bound, sign, name, *rest] if _number(bound) is not None and sign in _ORDERS and len(rest) in (0, 2):
            tests = [_comparison(name, _MIRRORED[sign], bound, keys)]
            tests += [_comparison(name, rest[0], rest[1], keys)] if rest else []
            return _all_of(tests)
        case [name, sign, value] if name and value:
            return _comparison(name, sign, value, keys)
    raise InputError(f"cannot read {term!r}; a comparison looks like 'key > 10', '5 < key < 10' or 'key = 5..10'")


def _word(word: str, keys: Keys) -> Test:
    for subject, traits in _VERDICTS.items():
        if word.lower() in traits:
            keys.asked[subject] = partial(_has_any, traits)
    if word.lower() in TRAITS:
        return lambda run, row: word.lower() in run.traits
    if word in chemical_symbols[1:]:
        return lambda run, row: word in run.symbols
    word = f"entry.{word}" if word not in keys.all and f"entry.{word}" in keys.all else word
    if word in keys.all and all(isinstance(value, bool) for value in keys.values(word)):
        keys.ask(word)
        return lambda run, row: row.get(word) is True
    raise InputError(
        f"{word!r} is no condition; use one of {', '.join(TRAITS)}, an element, "
        "or a comparison such as 'epsilon_static_mean > 10' or 'label = Si.cif'"
    )


def _has_any(traits: Iterable[str], run: Run, _: Row) -> bool:
    return any(trait in run.traits for trait in traits)


def _comparison(name: str, sign: str, text: str, keys: Keys) -> Test:
    key, number = keys.named(name), _number(text)
    values = keys.values(key)
    is_numeric = any(isinstance(value, int | float) and not isinstance(value, bool) for value in values)
    has_text = any(isinstance(value, str) for value in values)
    low, dots, high = text.partition("..")
    if dots and (low or high) and sign in ("=", "=="):
        return _all_of([_comparison(name, order, end, keys) for order, end in ((">=", low), ("<=", high)) if end])
    if sign in _ORDERS or not all(map(_is_mesh, values)):
        keys.refuse_arrays(key)
    if number is None and (sign in _ORDERS or (is_numeric and not has_text)):
        raise InputError(f"{name} {sign} needs a number, not {text!r}; leave out any unit")
    if sign in _ORDERS and values and not is_numeric:
        raise InputError(f"{key} is not a number; compare it with = or !=")
    is_flag = bool(values) and all(isinstance(value, bool) for value in values)
    choices = ["yes", "no", "true", "false"] if is_flag else choices_of(key)
    if choices and text.lower() not in {str(word).lower() for word in (*choices, *values)}:
        raise InputError(f"{key} is never {text!r}; it is one of {', '.join(choices)}")
    keys.ask(key)

    def test(run: Run, row: Row) -> bool:
        if (value := row.get(key)) is None:
            return False
        if sign in _ORDERS:  # An imported field may be a number in one entry and text in another.
            return not isinstance(value, str) and _ORDERS[sign](value, number)
        return _equals(value, text, number) == (sign != "!=")

    return test


def _equals(value: Any, text: str, number: float | None) -> bool:
    if isinstance(value, bool):
        return text.lower() in (("yes", "true") if value else ("no", "false"))
    if isinstance(value, int | float):
        return number is not None and isclose(value, number, rel_tol=1e-9)
    return text.lower() == (describe_mesh(value) if _is_mesh(value) else str(value).lower())


def _all_of(tests: Sequence[Test]) -> Test:
    return lambda run, row: all(test(run, row) for test in tests)


def _is_mesh(value: Any) -> bool:
    return isinstance(value, list) and len(value) == 3 and all(isinstance(entry, int) for entry in value)


def _number(text: str) -> float | None:
    try:
        return float(text) if isfinite(float(text)) else None
    except ValueError:
        return None
