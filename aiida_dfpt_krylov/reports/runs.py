"""A run as the reports see it: plain data, read once from the database."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property, lru_cache
from math import prod
from typing import Any

from ase.formula import Formula

from aiida_dfpt_krylov.analysis.comparison import efficiency, paper_count
from aiida_dfpt_krylov.job.tasks import TASKS
from aiida_dfpt_krylov.notices import Notice, notice_keys, notices_in
from aiida_dfpt_krylov.reports.declarations import defaults_of, flat_key, verdicts

TRAITS = (
    "stable",
    "unstable",
    "undecided",
    "metal",
    "insulator",
    "converged",
    "skipped",
    "failed",
    "running",
    "warned",
)
"""The words by which runs can be filtered."""


@dataclass(frozen=True)
class Campaign:
    """A sweep or a screening."""

    pk: int
    uuid: str
    kind: str
    label: str
    state: str


@dataclass(frozen=True)
class LinkedNode:
    """An input or an output of a run."""

    uuid: str
    attributes: dict[str, Any]
    files: dict[str, str]
    """The repository key of each file."""

    def array_keys(self, names: Iterable[str]) -> dict[str, str]:
        """The repository keys of those of the named arrays that this node has."""
        return {name: self.files[f"{name}.npy"] for name in names if f"{name}.npy" in self.files}


def symbols_of(structure: LinkedNode) -> list[str]:
    elements = {kind["name"]: kind["symbols"][0] for kind in structure.attributes["kinds"]}
    return [elements[site["kind_name"]] for site in structure.attributes["sites"]]


@dataclass(eq=False)
class Run:
    """One task on one structure with one set of settings. `record()` gives what the JSON report holds."""

    pk: int
    uuid: str
    label: str
    created: datetime
    task: str
    status: str
    """One of `declarations.STATUSES`."""
    error: str | None
    settings: dict[str, Any]
    """In the sections of a job file."""
    results: dict[str, Any]
    nodes: dict[str, LinkedNode] = field(repr=False)
    """By link label."""
    campaign: Campaign | None = None
    relative_efficiency: float | None = None
    step: str | None = None
    """What a running one is computing."""
    same_as: str | None = None
    """The name of the run that computed this crystal, if that was another."""
    replaces: "Run | None" = field(default=None, repr=False)
    replaced_by: int | None = None

    def linked(self, port: str) -> Any:
        """The value of an input that is a text, or None."""
        return self.nodes[port].attributes["value"] if port in self.nodes else None

    @property
    def entry(self) -> dict[str, Any]:
        """What the structure's database says of it."""
        return self.nodes["entry"].attributes if "entry" in self.nodes else {}

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def is_one_solve(self) -> bool:
        """Whether its task is the response to one displacement, for which the solver's strategies are compared."""
        return self.task in TASKS and TASKS[self.task].takes("response.displacement_bohr")

    @property
    def response(self) -> dict[str, Any]:
        return self.settings.get("response") or {}

    @property
    def supercell(self) -> list[int]:
        return self.settings.get("supercell") or [1, 1, 1]

    @cached_property
    def symbols(self) -> tuple[str, ...]:
        """Of the final cell."""
        return tuple(symbols_of(self.structure)) * prod(self.supercell) if self.structure else ()

    @property
    def formula(self) -> str | None:
        """Of the final cell; None if the structure could not be read."""
        return _formula(self.symbols) or None

    @property
    def n_atoms(self) -> int | None:
        """In the final cell."""
        return len(self.symbols) or None

    @property
    def name(self) -> str:
        """What to call the run in a list: its formula, and its label if that says more."""
        if self.formula is None or self.label in ("", self.formula):
            return self.label or self.formula or f"run {self.pk}"
        return self.label if self.label.startswith(f"{self.formula}.") else f"{self.formula} ({self.label})"

    @property
    def structure(self) -> LinkedNode | None:
        """The crystal that the results are of: the relaxed one if there is one. It is not yet repeated."""
        return self.nodes.get("output_structure") or self.nodes.get("structure")

    @property
    def traits(self) -> list[str]:
        """Which of `TRAITS` hold. Only a converged run is called stable, unstable, a metal or an insulator."""
        results = self.results if self.converged else {}
        stable = verdicts(results, "stability").values()
        holds = {
            "stable": bool(stable) and all(stable),
            "unstable": False in stable,
            "undecided": None in stable and False not in stable,
            "metal": results.get("is_metal") is True,
            "insulator": results.get("is_metal") is False,
            "converged": self.converged,
            "skipped": self.status == "skipped",
            "failed": self.status not in ("converged", "skipped", "running"),
            "running": self.status == "running",
            "warned": bool(self.cautions),
        }
        return [trait for trait in TRAITS if holds[trait]]

    @property
    def notices(self) -> list[Notice]:
        return list(dict.fromkeys([*notices_in(self.settings), *notices_in(self.results)]))

    @property
    def warnings(self) -> list[str]:
        return [notice.text for notice in self.notices]

    @property
    def cautions(self) -> list[str]:
        """In a few words each, why the run needs a second look: warnings, or a target that it missed."""
        cautions = [f"{target.subject} not met" for target, met in verdicts(self.results, "target").items() if not met]
        if count := sum(notice.severity == "warning" for notice in self.notices):
            cautions.append("1 warning" if count == 1 else f"{count} warnings")
        return cautions

    def flat_settings(self) -> dict[str, Any]:
        """The settings under the keys of a job file. Those of `scf` and of a task take their section as a prefix."""
        flat = {"protocol": self.settings.get("protocol"), "supercell": self.supercell}
        for section, values in self.settings.items():
            if isinstance(values, dict) and section != "stated":
                filled = values | {key: value for key, value in defaults_of(section).items() if key not in values}
                flat |= {flat_key(section, key): value for key, value in (filled if self.structure else values).items()}
        # With `accuracy` the results are those of finer settings than the run started from.
        refined = self.results.get("refined_settings", {})
        refined = {"centrings": None} | refined if "qmesh" in refined else refined
        flat |= {"phonons_" * (key in ("qmesh", "centrings")) + key: value for key, value in refined.items()}
        return {key: value for key, value in flat.items() if value is not None}

    def record(self) -> dict[str, Any]:
        """Identity, settings and results in one flat mapping of plain JSON data."""
        identity = {
            "pk": self.pk,
            "uuid": self.uuid,
            "label": self.label,
            "formula": self.formula,
            "task": self.task,
            "status": self.status,
            "converged": self.converged,
            "error": self.error,
            "n_atoms": self.n_atoms,
            "created": self.created.isoformat(timespec="seconds"),
            "campaign_uuid": self.campaign.uuid if self.campaign else None,
        }
        results = {key: value for key, value in self.results.items() if key not in identity and key not in _BOOKKEEPING}
        measures: dict[str, Any] = {
            "efficiency": efficiency(self.results),
            "relative_efficiency": self.relative_efficiency,
        }
        measures |= {"step": self.step, "same_as": self.same_as, "replaced_by": self.replaced_by}
        measures |= {"replaces": self.replaces and self.replaces.pk}
        measures |= {f"entry.{key}": value for key, value in self.entry.items()}
        measures = {key: value for key, value in measures.items() if value is not None}
        return identity | self.flat_settings() | results | measures | notice_keys(self.notices)

    def row(self) -> dict[str, Any]:
        """The record, and the further values that tables show and filters take, such as `errors.frequency_thz`."""
        row = self.record()
        for key, value in self.results.items():
            if isinstance(value, dict) and key not in _NESTED_DETAILS:
                row |= {f"{key}.{name}": entry for name, entry in value.items() if isinstance(entry, int | float)}
        if self.is_one_solve and (count := paper_count(self.results)) is not None:
            row["paper_count"] = count
        if row.get("cpu_seconds") is not None:
            row["unaudited_cpu_seconds"] = row["cpu_seconds"] - (row.get("audit_cpu_seconds") or 0)
        return row


@lru_cache(maxsize=1024)
def _formula(symbols: tuple[str, ...]) -> str:
    return Formula.from_list(list(symbols)).format("metal")


_NESTED_DETAILS = {"energy_terms_ha", "refined_settings", "step_versions"}
_BOOKKEEPING = {"format_version", "kind", "message", "step_identity"}
