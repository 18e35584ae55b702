"""The PseudoDojo tables: which files they hold, and where this user's copies are.

Only `dojo.csv` ships with the package. It lists each file's checksum and the three cutoffs that its authors
recommend (their low, normal and high hints). The files that are new in 0.5.1 have no hints: theirs are measured by
scripts/measure_dojo_cutoffs.py. `installation.py` fetches the files.

A table is named by its functional, its version and its kind: the standard one, which is scalar-relativistic; the fully
relativistic one, for spin-orbit coupling; or that of the lanthanides.
"""

import csv
import hashlib
import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Literal, cast

import platformdirs

from aiida_dfpt_krylov.engine.errors import InputError

INSTALL_COMMAND = "`aiida-dfpt-krylov pseudos install`"
CREDIT = "van Setten et al., Comput. Phys. Commun. 226, 39 (2018), CC BY 4.0"
FUNCTIONAL_NAMES = {"pbe": "PBE", "pbesol": "PBEsol", "lda": "LDA"}
RADIAL_CUTOFF_BOHR = 5.99
"""The tables were validated in ABINIT's format, which ends here. Further out, some UPF files hold noise."""
Kind = Literal["standard", "relativistic", "lanthanides"]
KIND_NAMES: dict[Kind, str] = {
    "standard": "standard",
    "relativistic": "fully relativistic",
    "lanthanides": "lanthanides",
}
CERIUM_WITH_F = "Ce-sp"
"""The one entry of the lanthanides' table that has its f electrons in the valence."""
_WITH_GHOST = {("pbesol", "standard", "Ir"), *(("pbesol", "relativistic", element) for element in ("Cd", "Te", "Ta"))}


@dataclass(frozen=True)
class DojoFile:
    functional: str
    element: str
    sha256: str
    cutoffs_ha: dict[str, float]
    """By protocol."""
    version: str = "0.4.1"
    kind: Kind = "standard"
    own_name: str = ""
    """The file's name, unless that is ELEMENT.upf."""

    @property
    def name(self) -> str:
        return self.own_name or f"{self.element}.upf"

    @property
    def entry(self) -> str:
        """Its key in the table: the element, but for cerium's second file."""
        return CERIUM_WITH_F if self.name.startswith(CERIUM_WITH_F) else self.element

    @property
    def path(self) -> Path:
        return table_folder(self.functional, self.version, self.kind) / self.name

    @property
    def table_name(self) -> str:
        return table_name(self.functional, self.version, self.kind)

    @property
    def has_ghost(self) -> bool:
        """Whether it binds a state that the atom does not have. scripts/find_dojo_ghosts.py checks the list."""
        return (self.functional, self.kind, self.element) in _WITH_GHOST

    def is_installed(self) -> bool:
        return is_installed(self.functional, self.version, self.kind)

    def is_intact(self) -> bool:
        try:
            return checksum(self.path.read_bytes()) == self.sha256
        except OSError:
            return False


def checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


@cache
def catalogue() -> tuple[DojoFile, ...]:
    with Path(__file__).with_suffix(".csv").open(encoding="utf-8", newline="") as file:
        return tuple(
            DojoFile(
                row["functional"],
                row["element"],
                row["sha256"],
                {name.removesuffix("_ha"): float(value) for name, value in row.items() if name.endswith("_ha")},
                version,
                cast(Kind, row["kind"]),
                row["file"],
            )
            for row in csv.DictReader(file)
            for version in row["versions"].split()
        )


def versions(functional: str, kind: Kind = "standard") -> list[str]:
    """The newest first. It is empty if PseudoDojo has no such table."""
    found = {file.version for file in catalogue() if (file.functional, file.kind) == (functional, kind)}
    return sorted(found, reverse=True)


def version_in_use(functional: str, kind: Kind = "standard") -> str:
    """The newest that is installed, or else the one that would be."""
    known = versions(functional, kind) or ["none"]
    return next((version for version in known if is_installed(functional, version, kind)), known[0])


def table(functional: str, version: str | None = None, kind: Kind = "standard") -> dict[str, DojoFile]:
    """The files of one table, by element. Here and below, `version` defaults to the one in use."""
    wanted = (functional, version or version_in_use(functional, kind), kind)
    return {file.entry: file for file in catalogue() if (file.functional, file.version, file.kind) == wanted}


def tables_for(functional: str) -> list[tuple[str, Kind]]:
    """The functional and kind of each table that runs with this functional draw on.

    The lanthanides exist for PBE alone. They also serve PBEsol, whose other choice, GTH, is made for PBE too.
    """
    made_for = {kind: "pbe" if (functional, kind) == ("pbesol", "lanthanides") else functional for kind in KIND_NAMES}
    return [(own, kind) for kind, own in made_for.items() if versions(own, kind)]


def entries(content: bytes) -> list[DojoFile]:
    """The files that have this content, whatever its name: one for each version that holds it, the newest first."""
    wanted = checksum(content)
    return sorted((file for file in catalogue() if file.sha256 == wanted), key=lambda file: file.version, reverse=True)


def identify(content: bytes) -> DojoFile | None:
    """The PseudoDojo file that has this content, in the version in use if that holds it."""
    found = entries(content)
    return min(found, key=lambda file: file.version != version_in_use(file.functional, file.kind), default=None)


def is_superseded(file: DojoFile) -> bool:
    newest = table(file.functional, versions(file.functional, file.kind)[0], file.kind)
    return newest[file.entry].sha256 != file.sha256


def table_name(functional: str, version: str | None = None, kind: Kind = "standard") -> str:
    version = version or version_in_use(functional, kind)
    return f"PseudoDojo {version} {FUNCTIONAL_NAMES[functional]} {KIND_NAMES[kind]}"


def data_folder() -> Path:
    chosen = os.environ.get("DFPT_KRYLOV_DATA")
    return Path(chosen).expanduser().absolute() if chosen else platformdirs.user_data_path("aiida-dfpt-krylov")


def table_folder(functional: str, version: str | None = None, kind: Kind = "standard") -> Path:
    return data_folder() / "pseudos" / f"pseudo-dojo-{version or version_in_use(functional, kind)}-{functional}-{kind}"


def is_installed(functional: str, version: str | None = None, kind: Kind = "standard") -> bool:
    """A table's folder appears only once it is complete."""
    return os.path.isdir(table_folder(functional, version, kind))


def installed_path(file: DojoFile) -> str:
    if not file.is_intact():
        raise InputError(
            f"{file.path} of the installed {file.table_name} table is missing or damaged. {INSTALL_COMMAND} repairs it."
        )
    return str(file.path)
