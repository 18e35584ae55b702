"""What a run tells its user beside the numbers."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple

_OLD_NOTE = re.compile(
    r"The primitive cell \(\w+\) is used in place of the cell given \(\w+\), "
    r"and the results refer to it\. `primitive: false` keeps the cell\."
)
"""Of the sentences that older releases stored without a record, the only one that was no warning."""


class Notice(NamedTuple):
    code: str
    """Names the cause. Unlike the text, it stays the same from release to release."""
    text: str
    severity: Literal["warning", "note"] = "warning"
    """A warning casts doubt on a result, and a note does not."""


def notice_keys(notices: Iterable[Notice]) -> dict[str, Any]:
    """The result keys `notices`, and `warnings` with their texts alone."""
    unique = {notice.text: notice for notice in notices}
    return {"warnings": list(unique), "notices": [notice._asdict() for notice in unique.values()]}


def notices_in(results: Mapping[str, Any]) -> list[Notice]:
    """The way back from `notice_keys`. It also reads older runs, which stored texts alone."""
    recorded = {entry["text"]: Notice(**entry) for entry in results.get("notices", [])}
    texts = dict.fromkeys([*results.get("warnings", []), *recorded])
    return [recorded.get(text) or _from_text(text) for text in texts]


def _from_text(text: str) -> Notice:
    return Notice("primitive_cell", text, "note") if _OLD_NOTE.fullmatch(text) else Notice("unclassified", text)
