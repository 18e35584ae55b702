"""Installing PseudoDojo tables from the network, an archive or a folder.

Files are recognised by their checksums alone, so nothing else can get into a table, and no archive is ever unpacked.
"""

import lzma
import shutil
import struct
import tarfile
import uuid
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.pseudos import dojo
from aiida_dfpt_krylov.job.pseudos.dojo import CREDIT, FUNCTIONAL_NAMES, DojoFile, Kind, table_name
from aiida_dfpt_krylov.job.pseudos.download import Client, DownloadError, NotOnServer, ServerBusy, failure
from aiida_dfpt_krylov.parsing.folders import files_under
from aiida_dfpt_krylov.parsing.writing import atomic_file

__all__ = ["SOURCE_URL", "DownloadError", "install_from_network", "install_from_paths", "remote_folder"]

SOURCE_URL = (
    "https://raw.githubusercontent.com/JuliaMolSim/PseudoLibrary/bbb183ebbb1577ba0806fb2260b0bed3a3721d7b/pseudos"
)
_ARCHIVES_OF_SOURCE = {SOURCE_URL: "https://github.com/JuliaMolSim/PseudoLibrary/releases/download/v0.2.1"}
LANTHANIDE_REPOSITORY = "ONCVPSP-PBE-PDv0.4"
_LANTHANIDES_OF_SOURCE = {
    SOURCE_URL: f"https://raw.githubusercontent.com/PseudoDojo/{LANTHANIDE_REPOSITORY}"
    "/134d757178552b8228a43a848b0e53f232cdda84"
}
"""PseudoLibrary lacks the lanthanides. A mirror has their repository as one more folder."""
FILES_WORTH_AN_ARCHIVE = 12
RETRIES = 2
TIMEOUT_SECONDS = 30
_LARGEST_FILE_BYTES = 2**22
_EXTENDED_HEADERS = (b"L", b"K", b"x", b"g", b"X")
_ARCHIVE_SUFFIXES = (".tar", ".tar.gz", ".tgz", ".tar.xz", ".txz", ".tar.bz2", ".tbz2", ".zip")
_ARCHIVE_ERRORS = (tarfile.TarError, zipfile.BadZipFile, lzma.LZMAError, zlib.error, EOFError, OSError)
_HEADER_ERRORS = (RuntimeError, ValueError, OverflowError, IndexError, struct.error)

Contents = dict[str, bytes]
"""The files of one table, by element."""


def install_from_network(
    functionals: Sequence[str], url: str, progress: Callable[[str], None], kinds: Sequence[Kind] = ()
) -> None:
    """Fetch what the newest tables lack. After an interruption, the next call keeps the files that had arrived.

    A mirror need hold only the standard tables, unless `kinds` asks for others.
    """
    client, url = Client(TIMEOUT_SECONDS, RETRIES), url.rstrip("/")
    for functional, kind in _tables(functionals, kinds):
        try:
            _fetch_table(client, url, functional, kind, progress)
        except NotOnServer:
            if kinds or kind == "standard" or url == SOURCE_URL:
                raise
            progress(f"The mirror lacks {table_name(functional, kind=kind)}, so that table is left out")


def _tables(functionals: Sequence[str], kinds: Sequence[Kind]) -> list[tuple[str, Kind]]:
    """The functional and kind of each table that is asked for, the standard ones first."""
    known = dict.fromkeys(table for name in functionals or FUNCTIONAL_NAMES for table in dojo.tables_for(name))
    for kind in kinds:
        if not any(own == kind for _, own in known):
            names = " or ".join(FUNCTIONAL_NAMES[name] for name in functionals)
            raise InputError(f"PseudoDojo has no {kind} table for {names}. Choose pbe or pbesol.")
    return [(name, kind) for wanted in kinds or dojo.KIND_NAMES for name, kind in known if kind == wanted]


def _fetch_table(client: Client, url: str, functional: str, kind: Kind, progress: Callable[[str], None]) -> None:
    version = dojo.versions(functional, kind)[0]
    wanted = [file for file in dojo.table(functional, version, kind).values() if not file.is_intact()]
    if not wanted:
        return
    alike = [file for file in dojo.catalogue() if (file.functional, file.kind) == (functional, kind)]
    at_hand = {file.sha256: file for file in alike if file.is_intact()}
    contents = {file.entry: at_hand[file.sha256].path.read_bytes() for file in wanted if file.sha256 in at_hand}
    progress(f"Fetching {len(wanted) - len(contents)} files of {table_name(functional, version, kind)}")
    cache = dojo.data_folder() / "downloads" / f"{functional}-{kind}"
    if kind == "lanthanides":
        address = _LANTHANIDES_OF_SOURCE.get(url, f"{url}/{LANTHANIDE_REPOSITORY}")
        missing = {f"{file.element}/{file.name}": file for file in wanted if file.entry not in contents}
    else:
        folder = remote_folder(functional, version, kind)
        if len(wanted) - len(contents) > FILES_WORTH_AN_ARCHIVE:
            archive = f"{_ARCHIVES_OF_SOURCE.get(url, url)}/{folder}.tar.gz"
            contents |= _from_remote_archive(client, archive, wanted, cache)
        address, missing = f"{url}/{folder}", {file.name: file for file in wanted if file.entry not in contents}
    fetched = client.files(f"{address}/", {name: file.sha256 for name, file in missing.items()}, cache)
    _write_table(functional, version, kind, contents | {missing[name].entry: data for name, data in fetched.items()})
    shutil.rmtree(cache, ignore_errors=True)


def remote_folder(functional: str, version: str | None = None, kind: Kind = "standard") -> str:
    """Its name in PseudoLibrary. The default is the newest version."""
    tag = (version or dojo.versions(functional, kind)[0]).replace(".", "_").replace("0_5_1", "0_5_1-fix")
    return f"dojo.nc.{'fr' if kind == 'relativistic' else 'sr'}.{functional}.v{tag}.standard.upf"


def _from_remote_archive(client: Client, url: str, wanted: list[DojoFile], cache: Path) -> Contents:
    """As many of the files as one request gives. A mirror need not have the archive."""
    cache.mkdir(parents=True, exist_ok=True)
    try:
        (archive := cache / "table.tar.gz").write_bytes(client.get(url))
        found = {dojo.checksum(content): content for content in _archive_contents(archive)}
    except ServerBusy as error:
        raise failure(url, error) from None
    except (*_ARCHIVE_ERRORS, *_HEADER_ERRORS):
        return {}
    return {file.entry: found[file.sha256] for file in wanted if file.sha256 in found}


def install_from_paths(paths: Sequence[Path], functionals: Sequence[str] = (), kinds: Sequence[Kind] = ()) -> list[str]:
    """Install the tables that these archives and folders hold, and return their functionals.

    If `functionals` or `kinds` are given, each must be there, and others are ignored.
    """
    asked, where = _tables(functionals, kinds), ", ".join(map(str, paths))
    held: dict[tuple[str, str, Kind], Contents] = defaultdict(dict)
    for path in paths:
        for content in _contents(path):
            for file in dojo.entries(content):
                held[file.functional, file.version, file.kind][file.entry] = content
    if not held:
        raise InputError(
            f"{where} holds no file of PseudoDojo: 0.4.1 or 0.5.1 (NC SR) or 0.4 (NC FR), of standard accuracy and in "
            "format upf, or the lanthanides of 0.4 in format psp8. "
            "Other pseudopotentials need no installing: give their paths in model.pseudos."
        )

    def share(table: tuple[str, str, Kind]) -> float:
        return len(held[table]) / len(dojo.table(*table))

    best = {
        (name, kind): max(((name, version, kind) for version in dojo.versions(name, kind)), key=share)
        for name, kind in asked
    }
    # A few stray files of another table do not count as a damaged one.
    chosen = [table for table in best.values() if share(table) > 0.5]
    must_have = [[table for table in best.values() if table[2] == kind] for kind in kinds]
    must_have += [[best[one] for one in dojo.tables_for(name) if one in best] for name in functionals]
    for tables in filter(None, must_have or [list(best.values())]):
        chosen += [max(tables, key=share)] * set(chosen).isdisjoint(tables)
    for table in chosen:
        if missing := [entry for entry in dojo.table(*table) if entry not in held[table]]:
            listed = ", ".join(missing[:8]) + (f" and {len(missing) - 8} more" if len(missing) > 8 else "")
            raise InputError(
                f"{where} does not hold the whole {table_name(*table)} table: the files of {listed} are "
                "missing or do not match their checksums. Nothing was installed. Get a fresh copy of the table."
            )
    for table in chosen:
        _write_table(*table, held[table])
    return list(dict.fromkeys(functional for functional, _, _ in chosen))


def _contents(path: Path) -> Iterator[bytes]:
    """The pseudopotentials of a folder with its subfolders and archives, or those of one archive."""
    if not path.exists():
        raise InputError(f"There is no file or folder {path}. Give an archive or a folder of PseudoDojo's files.")
    for file in files_under(path) if path.is_dir() else [path]:
        try:
            if not file.is_file():
                continue
            if _may_be_pseudo(file.name, file.stat().st_size):
                yield file.read_bytes()
            elif file == path or file.name.lower().endswith(_ARCHIVE_SUFFIXES):
                yield from _archive_contents(file)
        except (*_ARCHIVE_ERRORS, *_HEADER_ERRORS) as error:
            cause = getattr(error, "strerror", None) or "it is damaged, cut short, or no tar or zip archive"
            raise InputError(f"Cannot read {file}: {cause}. Nothing was installed. Get a fresh copy.") from None


class _BoundedHeader(tarfile.TarInfo):
    """tarfile reads a long name or an extended header whole, whatever size it claims."""

    def _proc_member(self, archive: tarfile.TarFile) -> tarfile.TarInfo:  # tarfile's own hook for subclasses
        if self.type in _EXTENDED_HEADERS and not 0 <= self.size <= _LARGEST_FILE_BYTES:
            raise tarfile.ReadError("a header of absurd size")
        return super()._proc_member(archive)  # type: ignore[misc]


def _archive_contents(path: Path) -> Iterator[bytes]:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as zipped:
            yield from (
                zipped.read(item) for item in zipped.infolist() if _may_be_pseudo(item.filename, item.file_size)
            )
        return
    with tarfile.open(path, tarinfo=_BoundedHeader) as archive:
        for member in archive:
            if member.isfile() and _may_be_pseudo(member.name, member.size) and (stream := archive.extractfile(member)):
                yield stream.read()


def _may_be_pseudo(name: str, size: int) -> bool:
    return name.lower().endswith((".upf", ".psp8")) and size <= _LARGEST_FILE_BYTES


def _write_table(functional: str, version: str, kind: Kind, contents: Contents) -> None:
    """A new table is written beside its place and then renamed, so no run ever sees half of one."""
    folder, table = dojo.table_folder(functional, version, kind), dojo.table(functional, version, kind)
    target = folder if folder.is_dir() else folder.with_name(f".{folder.name}.{uuid.uuid4().hex}")
    target.mkdir(parents=True, exist_ok=True)
    files = {table[entry].name: content for entry, content in contents.items()}
    files["CREDITS.txt"] = f"{table_name(functional, version, kind)}, unchanged: {CREDIT}\n".encode()
    try:
        for name, content in files.items():
            with atomic_file(target / name) as stream:
                stream.write(content)
        if not folder.is_dir():
            target.rename(folder)
    finally:
        if target != folder:
            shutil.rmtree(target, ignore_errors=True)
