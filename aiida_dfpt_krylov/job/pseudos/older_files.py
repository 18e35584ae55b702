"""What a user is told about PseudoDojo's files whose authors have since made better ones."""

from collections.abc import Iterable, Mapping

from aiida_dfpt_krylov.job.pseudos import dojo
from aiida_dfpt_krylov.job.pseudos.dojo import INSTALL_COMMAND
from aiida_dfpt_krylov.notices import Notice
from aiida_dfpt_krylov.structures.elements import NONMETALS


def newer_table_notices(files: Mapping[str, dojo.DojoFile], from_table: list[str]) -> list[Notice]:
    """A warning if the run uses a file that its authors have replaced. The other files are the same in both tables."""
    old = [file for file in files.values() if dojo.is_superseded(file)]
    if not old:
        return []
    newest = dojo.table_name(old[0].functional, dojo.versions(old[0].functional)[0])
    way = f"{INSTALL_COMMAND} installs it" if old[0].element in from_table else "Take the files from that table"
    text = (
        f"The pseudopotential of {', '.join(file.element for file in old)} in PseudoDojo {old[0].version} is "
        f"superseded: {newest} is closer to all-electron results, above all in oxides. {way}."
    )
    return [Notice("pseudopotential_superseded", text)]


def barium_notices(files: Mapping[str, dojo.DojoFile], elements: Iterable[str]) -> list[Notice]:
    """For a table that has no newer version. Barium's empty f levels lie low, and mix with the orbitals of an anion."""
    file = files.get("Ba")
    if not file or not file.version.startswith("0.4") or dojo.is_superseded(file) or NONMETALS.isdisjoint(elements):
        return []
    text = (
        f"The pseudopotential of Ba in {file.table_name} has no f projectors, which makes barium's oxides 1 to 2% "
        f"too large in volume. Only {dojo.table_name('pbe', '0.5.1')} has them: use it to check what depends on that."
    )
    return [Notice("pseudopotential_lacks_f", text)]
