"""The PseudoDojo tables: which files they hold, and where this user's copies are.

Only `dojo.csv` ships with the package. It lists each file's checksum and the three cutoffs that its authors
recommend (their low, normal and high hints). `installation.py` fetches the files.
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


@dataclass(frozen=True)
class DojoFile:
    functional: str
    element: str
    sha256: str
    cutoffs_ha: dict[str, float]
    """By protocol."""

    @property
    def path(self) -> Path:
        return table_folder(self.functional) / f"{self.element}.upf"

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
            )
            for row in csv.DictReader(file)
        )


def table(functional: str) -> dict[str, DojoFile]:
    """The files of one functional, by element."""
    return {file.element: file for file in catalogue() if file.functional == functional}


def identify(content: bytes) -> DojoFile | None:
    """The PseudoDojo file that has this content, whatever its name."""
    wanted = checksum(content)
    return next((file for file in catalogue() if file.sha256 == wanted), None)


def table_name(functional: str) -> str:
    return f"PseudoDojo 0.4.1 {FUNCTIONAL_NAMES[functional]} standard"


def data_folder() -> Path:
    chosen = os.environ.get("DFPT_KRYLOV_DATA")
    return Path(chosen).expanduser().absolute() if chosen else platformdirs.user_data_path("aiida-dfpt-krylov")


def table_folder(functional: str) -> Path:
    return data_folder() / "pseudos" / f"pseudo-dojo-0.4.1-{functional}-standard"


def is_installed(functional: str) -> bool:
    """A table's folder appears only once it is complete."""
    return os.path.isdir(table_folder(functional))


def installed_path(file: DojoFile) -> str:
    if not file.is_intact():
        raise InputError(
            f"{file.path} of the installed {table_name(file.functional)} table is missing or damaged. "
            f"{INSTALL_COMMAND} repairs it."
        )
    return str(file.path)
