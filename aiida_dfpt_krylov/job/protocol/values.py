"""The numbers that each protocol stands for."""

from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import yaml

Values = Mapping[str, Any]
"""The values of one protocol, by name."""


class ProtocolValue(NamedTuple):
    """A number that a task declares for each protocol. `meaning` is its line on the reference page."""

    meaning: str
    fast: Any
    balanced: Any
    stringent: Any


@cache
def shared_values(protocol: str) -> Values:
    protocols = yaml.safe_load(files(__package__).joinpath("protocols.yaml").read_text())
    return protocols["balanced"] | protocols[protocol]
