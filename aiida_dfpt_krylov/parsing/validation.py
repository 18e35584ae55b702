"""The value types and the base class of the schema. They accept any usual spelling of a value, but no ambiguous one."""

import difflib
import re
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    create_model,
    model_validator,
)

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.parsing.limits import MAX_COUNT
from aiida_dfpt_krylov.parsing.suggestions import advice

_FRACTION = re.compile(r"([+-]?\d{1,9})\s*/\s*([1-9]\d{0,8})")


def _number(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bool):
        raise ValueError(f"a number is needed, not {str(value).lower()}")
    if not isinstance(value, str):
        return value
    text = value.strip().lower().replace("\N{MINUS SIGN}", "-")
    if fraction := _FRACTION.fullmatch(text):
        return int(fraction[1]) / int(fraction[2])
    try:
        return int(text) if text.isdecimal() and len(text) < 100 else float(text.replace("d", "e"))
    except ValueError:
        raise ValueError(f"{shown(value)} is not a number; write it like 0.5, 1e-9 or 1/3, with no unit") from None


Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_number)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(_number)]
Index = Annotated[int, Field(ge=0), BeforeValidator(_number)]
Count = Annotated[int, Field(ge=1, le=MAX_COUNT), BeforeValidator(_number)]


def up_to(limit: int) -> BeforeValidator:
    """For a `Count` or an `Index` with a lower limit. It is checked first, so that no wider one is quoted."""

    def check(value: Any) -> Any:
        if isinstance(number := _number(value), int | float) and number > limit:
            raise ValueError(f"must be less than or equal to {limit:,}, not {shown(value)}")
        return value

    return BeforeValidator(check)


def within(tightest: float, loosest: float) -> AfterValidator:
    """For a tolerance."""

    def check(value: float) -> float:
        if value < tightest:
            raise ValueError(f"{value:g} is below round-off; use {tightest:g} or more")
        if value > loosest:
            slip = f" (was {1 / value:g} meant?)" if tightest < 1 / value < loosest else ""
            raise ValueError(f"{value:g} is so loose that the answer would be wrong{slip}; use {loosest:g} or less")
        return value

    return AfterValidator(check)


def _version(version: int) -> int:
    if version != 1:
        raise ValueError(f"format {version} is newer than this program; upgrade aiida-dfpt-krylov")
    return version


FormatVersion = Annotated[Count, AfterValidator(_version)]


def _three(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, list | tuple) or len(value) != 3:
        raise ValueError(f"a list of three is needed, like [1, 1, 1], not {shown(value)}")
    return value


_Component = Annotated[Number, Field(ge=-MAX_COUNT, le=MAX_COUNT)]
Vector = Annotated[tuple[_Component, _Component, _Component], BeforeValidator(_three)]
Matrix = Annotated[tuple[Vector, Vector, Vector], BeforeValidator(_three)]
Mesh = Annotated[tuple[Count, Count, Count], BeforeValidator(_three)]


def any_case(*choices: str, **aliases: str) -> BeforeValidator:
    """Accept one of `choices` in any letter case. `aliases` gives other usual names for them."""
    known = {plain_key(choice): choice for choice in choices} | aliases

    def spell(value: Any) -> str:
        if isinstance(value, str) and plain_key(value) in known:
            return known[plain_key(value)]
        raise ValueError(f"{shown(value)} is not one of {', '.join(choices)}")

    return BeforeValidator(spell)


def plain_key(name: object) -> str:
    return re.sub(r"[\s-]+", "_", str(name).strip().lower())


def shown(value: Any) -> str:
    """A user's value, short enough for a message."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def nearest(name: str, known: Iterable[str]) -> str:
    """The most similar name, however far off. For a message, use `suggestions.similar_name`."""
    return difflib.get_close_matches(name[:100], list(known), n=1, cutoff=0)[0]


class _UnknownKeyError(ValueError):
    """Carries the key to `Section.parse` of the whole document, which knows the keys of the other sections."""

    def __init__(self, key: object, known: list[str]) -> None:
        super().__init__(f"unknown key {shown(key)}")
        self.name, self.known = plain_key(key), known


class Section(BaseModel):
    """An immutable group of settings."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @classmethod
    def parse(cls, data: Any) -> Self:
        """Validate plain data. Raises InputError."""
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            raise InputError(_describe(error, cls)) from None

    def plain(self) -> dict[str, Any]:
        """The settings as JSON data, which `parse` reads back."""
        return self.model_dump(mode="json")

    def changed(self, **changes: Any) -> Self:
        """A checked copy with some keys replaced. A change to None changes nothing."""
        return self.parse(dict(self) | {name: value for name, value in changes.items() if value is not None})

    @classmethod
    def keys_elsewhere(cls) -> dict[str, str]:
        """Keys that belong in a subsection, each with its full name."""
        return {}

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if isinstance(data, BaseModel):
            return data
        if not isinstance(data, Mapping):
            raise ValueError(f"keys with values are needed ({', '.join(cls.model_fields)}), not {shown(data)}")
        cleaned = {}
        for key, value in data.items():
            name = plain_key(key)
            if name not in cls.model_fields:
                raise _UnknownKeyError(key, [known for known, field in cls.model_fields.items() if not field.exclude])
            if name in cleaned:
                raise ValueError(f"the key '{name}' is given twice; remove one")
            cleaned[name] = value.tolist() if isinstance(value, np.ndarray) else value
        # YAML reads a section whose lines are all commented out as None, so such a key counts as left out.
        return {name: value for name, value in cleaned.items() if value is not None}


def partial(section: type[Section], **types: Any) -> BeforeValidator:
    """Validate a dictionary that holds only some keys of `section`. `types` replaces the types of single keys."""

    @cache
    def optional() -> type[Section]:
        fields: dict[str, Any] = {
            name: (types.get(name, field.rebuild_annotation()), None) for name, field in section.model_fields.items()
        }
        return create_model(section.__name__, __base__=Section, **fields)

    def validate(data: Any) -> dict[str, Any]:
        if isinstance(data, Section):
            data = data.plain()
        if isinstance(data, dict) and not data:
            return {}
        return optional().model_validate(data).model_dump(mode="json", exclude_unset=True)

    return BeforeValidator(validate)


def _describe(error: ValidationError, document: type[Section]) -> str:
    """One sentence on the first fault: where it is, and how to mend it."""
    first = error.errors()[0]
    # The tags of a union's members, written <like this>, mean nothing to a user.
    parts = [part for part in first["loc"] if not str(part).startswith(("<", "[key]"))]
    place = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in parts).lstrip(".")
    if first["type"] == "value_error":
        cause = str(fault := first["ctx"]["error"])
        if isinstance(fault, _UnknownKeyError):
            elsewhere = document.keys_elsewhere()
            elsewhere |= {key: key for key in document.model_fields} if elsewhere and place else {}
            cause += f"; {advice(fault.name, place, fault.known, elsewhere)}"
    elif first["type"] == "missing":
        cause = "this key is required; add it"
    else:
        cause = f"{first['msg'].replace('Input should', 'must')}, not {shown(first['input'])}"
    return f"{place}: {cause}" if place else cause
