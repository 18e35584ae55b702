"""The PseudoDojo tables: which files they hold, and where this user's copies are.

Only `dojo.csv` ships with the package. It lists each file's checksum and the three cutoffs that its authors
recommend (their low, normal and high hints). The files that are new in 0.5.1 have no hints: theirs are measured by
scripts/measure_dojo_cutoffs.py. `installation.py` fetches the files.
"""

import csv
import hashlib
import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import platformdirs

from aiida_dfpt_krylov.engine.errors import InputError

INSTALL_COMMAND = "`aiida-dfpt-krylov pseudos install`"
CREDIT = "van Setten et al., Comput. Phys. Commun. 226, 39 (2018), CC BY 4.0"
FUNCTIONAL_NAMES = {"pbe": "PBE", "pbesol": "PBEsol", "lda": "LDA"}
RADIAL_CUTOFF_BOHR = 5.99
"""The tables were validated in ABINIT's format, which ends here. Further out, some UPF files hold noise."""


@dataclass(frozen=True)
class DojoFile:
    functional: str
    element: str
    sha256: str
    cutoffs_ha: dict[str, float]
    """By protocol."""
    version: str = "0.4.1"

    @property
    def path(self) -> Path:
        return table_folder(self.functional, self.version) / f"{self.element}.upf"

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
            )
            for row in csv.DictReader(file)
            for version in row["versions"].split()
        )


def versions(functional: str) -> list[str]:
    """The newest first."""
    return sorted({file.version for file in catalogue() if file.functional == functional}, reverse=True)


def version_in_use(functional: str) -> str:
    """The newest that is installed, or else the one that would be."""
    known = versions(functional)
    return next((version for version in known if is_installed(functional, version)), known[0])


def table(functional: str, version: str | None = None) -> dict[str, DojoFile]:
    """The files of one functional, by element. Here and below, `version` defaults to the one in use."""
    wanted = (functional, version or version_in_use(functional))
    return {file.element: file for file in catalogue() if (file.functional, file.version) == wanted}


def entries(content: bytes) -> list[DojoFile]:
    """The files that have this content, whatever its name: one for each version that holds it, the newest first."""
    wanted = checksum(content)
    return sorted((file for file in catalogue() if file.sha256 == wanted), key=lambda file: file.version, reverse=True)


def identify(content: bytes) -> DojoFile | None:
    """The PseudoDojo file that has this content, in the version in use if that holds it."""
    found = entries(content)
    return min(found, key=lambda file: file.version != version_in_use(file.functional), default=None)


def is_superseded(file: DojoFile) -> bool:
    return table(file.functional, versions(file.functional)[0])[file.element].sha256 != file.sha256


def table_name(functional: str, version: str | None = None) -> str:
    return f"PseudoDojo {version or version_in_use(functional)} {FUNCTIONAL_NAMES[functional]} standard"


def data_folder() -> Path:
    chosen = os.environ.get("DFPT_KRYLOV_DATA")
    return Path(chosen).expanduser().absolute() if chosen else platformdirs.user_data_path("aiida-dfpt-krylov")


def table_folder(functional: str, version: str | None = None) -> Path:
    return data_folder() / "pseudos" / f"pseudo-dojo-{version or version_in_use(functional)}-{functional}-standard"


def is_installed(functional: str, version: str | None = None) -> bool:
    """A table's folder appears only once it is complete."""
    return os.path.isdir(table_folder(functional, version))


def installed_path(file: DojoFile) -> str:
    if not file.is_intact():
        raise InputError(
            f"{file.path} of the installed {table_name(file.functional)} table is missing or damaged. "
            f"{INSTALL_COMMAND} repairs it."
        )
    return str(file.path)
