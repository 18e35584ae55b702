"""The options with which both commands change a job, and how they show a dry run."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import click

_MOST_MARKED = 5
spin_orbit_option = click.option(
    "--spin-orbit",
    is_flag=False,
    flag_value="true",
    type=click.Choice(["true", "false", "auto"], case_sensitive=False),
    help="Include spin-orbit coupling. With auto, only in crystals that have a heavy element.",
)
_OPTIONS = [
    click.option("--task", metavar="TASK", help="What to compute, such as relax, bands, phonons or dielectric."),
    click.option("--relax", is_flag=True, help="Relax the atoms and the cell first."),
    click.option("--functional", metavar="NAME", help="lda, pbe (the default) or pbesol."),
    click.option("--pseudos", metavar="TABLE", help="PseudoDojo (the default once it is installed), GTH, or a family."),
    spin_orbit_option,
    click.option("--dry-run", is_flag=True, help="Only show the settings chosen, and the time, memory and disk."),
]


def job_options(command: Any) -> Any:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def overrides(
    task: str | None, relax: bool, functional: str | None, pseudos: str | None, spin_orbit: str | None = None
) -> dict[str, Any]:
    """As keys of a job. The empty `relax` keeps the keys that a job file has there."""
    flags = {"functional": functional, "pseudos": pseudos, "spin_orbit": spin_orbit}
    model = {key: value for key, value in flags.items() if value is not None}
    return {"task": task, "relax": {} if relax else None, "model": model or None}


def dry_run_text(found: Mapping[str, Any]) -> str:
    from aiida_dfpt_krylov.cli.summary import aligned
    from aiida_dfpt_krylov.parsing.text import printable

    if "runs" not in found:
        lines = [f"{found['task']} of {found['formula']}: dry run", *aligned(list(_choices(found)))]
    else:
        good = [run for run in found["runs"] if "error" not in run]
        computed = [run for run in good if "skipped" not in run]
        total = sum(map(_seconds, computed))
        dearest = [
            run for run in sorted(computed, key=_seconds)[-_MOST_MARKED:] if _seconds(run) > 1.5 * total / len(computed)
        ]
        choices = [dict(_choices(run, brief=True)) for run in good]
        table = [["run", *choices[0], ""]]
        for run, own in zip(good, choices, strict=True):
            mark = f"<- {_seconds(run) / total:.0%} of the time" if run in dearest else "skipped" * ("skipped" in run)
            table.append([printable(_name(run)), *own.values(), mark])
        lines = [f"{found['task']}: dry run of {len(found['runs'])} runs", *aligned(table)]
        lines += [f"  skipped: {_name(run)}: {run['skipped']}" for run in good if "skipped" in run]
        lines += [f"  refused: {_name(run)}: {run['error']}" for run in found["runs"] if "error" in run]
        lines.append("  in all: " + ", ".join(f"{name} {text}" for name, text in _costs(found["estimate"])))
        lines += _warnings(good)
    lines += [f"It would be skipped: {found['skipped']}."] if "skipped" in found else []
    lines += [f"Warning: {warning}" for warning in found.get("warnings", [])]
    return "\n".join(map(printable, lines))


def _seconds(run: Mapping[str, Any]) -> float:
    return run["estimate"]["cpu_seconds"]


def _warnings(runs: list[dict[str, Any]]) -> list[str]:
    """Each warning once, with its crystals. Mere notes, such as that of the primitive cell, are left to --json."""
    warned: dict[str, list[str]] = defaultdict(list)
    for run in runs:
        for notice in run["notices"]:
            warned[notice["text"]] += [_name(run)] * (notice["severity"] == "warning")
    return [f"Warning: {', '.join(names)}: {text}" for text, names in warned.items() if names]


def _name(run: Mapping[str, Any]) -> str:
    from aiida_dfpt_krylov.job.settings.sections import Sweep

    return ", ".join(str(run[key]).rsplit("/", 1)[-1] for key in Sweep.model_fields if key in run)


def _choices(run: Mapping[str, Any], brief: bool = False) -> Iterator[tuple[str, str]]:
    settings = run["settings"]
    if brief:
        yield "formula", run["formula"] + " with spin-orbit" * bool(settings["model"].get("spin_orbit"))
    else:
        yield "protocol", settings["protocol"]
        yield "functional", settings["model"]["functional"]
        yield "pseudopotentials", run["pseudo_table"]
        if settings["model"].get("spin_orbit"):
            yield "spin-orbit coupling", "on"
    yield "cutoff", f"{settings['basis']['ecut_ha']:g} Ha"
    yield "k mesh", "x".join(map(str, settings["basis"]["kpoints"]))
    for section in settings.values():
        if isinstance(section, dict) and (qmesh := section.get("qmesh")):
            yield "q mesh", "x".join(map(str, qmesh))
    yield "steps", str(len(run["steps"]))
    yield from _costs(run["estimate"])


def _costs(estimate: Mapping[str, float]) -> Iterator[tuple[str, str]]:
    from aiida_dfpt_krylov.job.execution.session import duration

    yield "processor time", duration(estimate["cpu_seconds"])
    yield "memory", f"{estimate['memory_gib']:.1f} GiB"
    scratch = f", and {estimate['scratch_gib']:.1f} GiB more while it runs" * (estimate["scratch_gib"] > 0.05)
    yield "disk", f"{estimate['disk_gib']:.2f} GiB{scratch}"
