"""One HTML page that needs no other file and no network.

The tables are written here, so they can be read without scripts. The scripts sort them and draw the figures of
whatever is chosen, which keeps a page over thousands of runs small and quick.
"""

import json
from base64 import b64encode
from collections import Counter, defaultdict
from collections.abc import Sequence
from hashlib import sha256
from importlib.resources import files
from typing import Any

from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from aiida_dfpt_krylov import __version__
from aiida_dfpt_krylov.reports.columns import (
    COMPARISON_COLUMNS,
    RUN_COLUMNS,
    describe_displacement,
    describe_mesh,
    filled,
)
from aiida_dfpt_krylov.reports.comparisons import size_comparisons, strategy_comparisons
from aiida_dfpt_krylov.reports.page.data import MOST_PICTURED, page_data
from aiida_dfpt_krylov.reports.runs import Run
from aiida_dfpt_krylov.reports.text import runs_by_warning

_SCRIPTS = ("dom.js", "chart.js", "slice.js", "figures.js", "details.js", "table.js", "main.js")
# Laying out thousands of rows that are about to be paged would take most of the time to load.
_FIRST_SCRIPT = 'document.documentElement.className = "loading";'


def as_html(runs: Sequence[Run]) -> str:
    records = [run.record() for run in runs]
    record_of = {record["uuid"]: record for record in records}
    comparisons = []
    for group in strategy_comparisons(runs):
        rows = [record_of[run.uuid] for run in group]
        title = f"{group[0].formula}, {describe_mesh(group[0].supercell)}, {_describe_equation(group[0])}"
        comparisons.append({"title": title, "records": rows, "columns": filled(COMPARISON_COLUMNS, rows)})
    sizes = [
        {"title": f"{group[0].label or group[0].formula}, {_describe_equation(group[0])}", "runs": group}
        for group in size_comparisons(runs)
    ]
    campaigns = defaultdict(list)
    for run in runs:
        campaigns[run.campaign].append(run)

    script = '"use strict";\n' + "\n".join(map(_asset, _SCRIPTS))
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string(_asset("page.html")).render(
        version=__version__,
        style=Markup(_asset("page.css")),
        script=Markup(script),
        first_script=Markup(_FIRST_SCRIPT),
        script_hashes=[b64encode(sha256(text.encode()).digest()).decode() for text in (_FIRST_SCRIPT, script)],
        data=_script_json({"runs": page_data(runs, records), "mostPictured": MOST_PICTURED}),
        total=_tally(runs),
        campaigns=[(campaign, _tally(members)) for campaign, members in campaigns.items()] if any(campaigns) else [],
        failures=[run for run in runs if run.error],
        warnings=runs_by_warning(runs),
        records=records,
        columns=filled(RUN_COLUMNS, records),
        comparisons=comparisons,
        sizes=sizes,
    )


def _asset(name: str) -> str:
    return files(__name__).joinpath(name).read_text(encoding="utf-8")


def _describe_equation(run: Run) -> str:
    response = run.response
    moved = describe_displacement(response.get("displacement_bohr"))
    return f"{moved}, tolerance {response['tolerance']:g}, m = {response['restart']}"


def _tally(runs: Sequence[Run]) -> dict[str, Any]:
    statuses = Counter(run.status for run in runs)
    stability = Counter(run.results.get("dynamically_stable") for run in runs)
    return {
        "runs": len(runs),
        "converged": statuses["converged"],
        "running": statuses["running"],
        "failed": len(runs) - statuses["converged"] - statuses["running"],
        "stable": stability[True],
        "unstable": stability[False],
        "applications": sum(run.results.get("hamiltonian_applications") or 0 for run in runs),
    }


def _script_json(data: Any) -> Markup:
    """With every `<` escaped, no label can end the element that holds the data."""
    text = json.dumps(data, allow_nan=False, separators=(",", ":"))
    return Markup(text.replace("<", "\\u003c"))
