"""One HTML page that needs no other file and no network.

The tables are written here, so they can be read without scripts. The scripts sort and filter them, and draw the figures
of a run only when it is opened, which keeps a page of thousands of runs quick.
"""

import json
import re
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
    by_task,
    chosen_table,
    comparison_table,
    describe_displacement,
    describe_mesh,
    task_tables,
)
from aiida_dfpt_krylov.reports.comparisons import size_comparisons, strategy_comparisons
from aiida_dfpt_krylov.reports.page.data import page_data
from aiida_dfpt_krylov.reports.runs import TRAITS, Run
from aiida_dfpt_krylov.reports.text import runs_by_warning

_SCRIPTS = (
    *("dom.js", "numbers.js", "save.js", "chart.js", "readout.js"),
    *("figures.js", "tensors.js", "solvers.js", "slice.js", "crystal.js", "phases.js", "details.js"),
    *("filter.js", "table.js", "scatter.js", "convergence.js", "main.js"),
)
# Hides the page until its tables are paged: laying out thousands of rows would take most of the time to load.
_FIRST_SCRIPT = 'document.documentElement.className = "loading";'


def as_html(runs: Sequence[Run], keys: Sequence[str] = ()) -> str:
    if keys:
        tables = {task: chosen_table(members, keys) for task, members in by_task(runs).items()}
    else:
        tables = task_tables(runs)
    comparisons = [
        (f"{group[0].formula}, {describe_mesh(group[0].supercell)}, {_equation(group[0])}", comparison_table(group))
        for group in strategy_comparisons(runs)
    ]
    sizes = [
        (f"{group[0].label or group[0].formula}, {_equation(group[0])}", group) for group in size_comparisons(runs)
    ]
    campaigns = defaultdict(list)
    for run in runs:
        if run.campaign:
            campaigns[run.campaign].append(run)

    data, arrays = page_data(runs)
    script = '"use strict";\n' + "\n".join(map(_asset, _SCRIPTS))
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"heading": _heading, "with_code": _with_code}
    return environment.from_string(_asset("page.html")).render(
        version=__version__,
        style=Markup(_asset("page.css")),
        figure_style=Markup(_asset("figure.css")),
        script=Markup(script),
        first_script=Markup(_FIRST_SCRIPT),
        script_hashes=[b64encode(sha256(text.encode()).digest()).decode() for text in (_FIRST_SCRIPT, script)],
        data=_script_json(data),
        arrays={uuid: _script_json(own) for uuid, own in arrays.items()},
        traits=TRAITS,
        total=_tally(runs),
        campaigns=[(campaign, _tally(members)) for campaign, members in campaigns.items()],
        failures=[run for run in runs if run.error],
        skipped=[run for run in runs if run.status == "skipped"],
        warnings=runs_by_warning(runs),
        tables=tables,
        comparisons=comparisons,
        sizes=sizes,
        studies=data["studies"],
    )


def _asset(name: str) -> str:
    return files(__name__).joinpath(name).read_text(encoding="utf-8")


def _heading(title: str) -> str:
    """A column's title, which may break before its unit but not within that or within a short name."""
    name, bracket, unit = title.partition(" (")
    return (name.replace(" ", "\xa0") if len(name) <= 10 else name) + bracket + unit.replace(" ", "\xa0")


def _with_code(text: str) -> Markup:
    """A message, with what it quotes in backticks set as code."""
    parts = enumerate(re.split("`([^`]+)`", text))
    return Markup().join(Markup("<code>{}</code>").format(part) if place % 2 else part for place, part in parts)


def _equation(run: Run) -> str:
    response = run.response
    moved = describe_displacement(response.get("displacement_bohr"))
    return f"{moved}, tolerance {response['tolerance']:g}, m = {response['restart']}"


def _tally(runs: Sequence[Run]) -> Counter[str]:
    return Counter(trait for run in runs for trait in ("runs", *run.traits))


def _script_json(data: Any) -> Markup:
    """With every `<` escaped, no label can end the element that holds the data."""
    text = json.dumps(data, allow_nan=False, separators=(",", ":"))
    return Markup(text.replace("<", "\\u003c"))
