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
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.pseudos import dojo
from aiida_dfpt_krylov.job.pseudos.dojo import CREDIT, FUNCTIONAL_NAMES, DojoFile, table_name
from aiida_dfpt_krylov.job.pseudos.download import Client, DownloadError, ServerBusy, failure
from aiida_dfpt_krylov.parsing.folders import files_under
from aiida_dfpt_krylov.parsing.writing import atomic_file

__all__ = ["SOURCE_URL", "DownloadError", "install_from_network", "install_from_paths", "remote_folder"]

SOURCE_URL = (
    "https://raw.githubusercontent.com/JuliaMolSim/PseudoLibrary/bbb183ebbb1577ba0806fb2260b0bed3a3721d7b/pseudos"
)
_ARCHIVES_OF_SOURCE = {SOURCE_URL: "https://github.com/JuliaMolSim/PseudoLibrary/releases/download/v0.2.1"}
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


def install_from_network(functionals: Sequence[str], url: str, progress: Callable[[str], None]) -> None:
    """Fetch what the newest tables lack. After an interruption, the next call keeps the files that had arrived."""
    client, url = Client(TIMEOUT_SECONDS, RETRIES), url.rstrip("/")
    for functional in functionals:
        version = dojo.versions(functional)[0]
        wanted = [file for file in dojo.table(functional, version).values() if not file.is_intact()]
        if not wanted:
            continue
        at_hand = {file.sha256: file for file in dojo.catalogue() if file.functional == functional and file.is_intact()}
        contents = {file.element: at_hand[file.sha256].path.read_bytes() for file in wanted if file.sha256 in at_hand}
        progress(f"Fetching {len(wanted) - len(contents)} files of {table_name(functional, version)}")
        folder, cache = remote_folder(functional, version), dojo.data_folder() / "downloads" / functional
        if len(wanted) - len(contents) > FILES_WORTH_AN_ARCHIVE:
            contents |= _from_remote_archive(
                client, f"{_ARCHIVES_OF_SOURCE.get(url, url)}/{folder}.tar.gz", wanted, cache
            )
        checksums = {f"{file.element}.upf": file.sha256 for file in wanted if file.element not in contents}
        fetched = client.files(f"{url}/{folder}/", checksums, cache)
        _write_table(functional, version, contents | {Path(name).stem: content for name, content in fetched.items()})
        shutil.rmtree(cache, ignore_errors=True)


def remote_folder(functional: str, version: str | None = None) -> str:
    """Its name in PseudoLibrary. The default is the newest version."""
    tag = (version or dojo.versions(functional)[0]).replace(".", "_").replace("0_5_1", "0_5_1-fix")
    return f"dojo.nc.sr.{functional}.v{tag}.standard.upf"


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
    return {file.element: found[file.sha256] for file in wanted if file.sha256 in found}


def install_from_paths(paths: Sequence[Path], functionals: Sequence[str] = ()) -> list[str]:
    """Install the tables that these archives and folders hold, and return their functionals.

    If `functionals` are given, each must be there, and others are ignored.
    """
    by_version: dict[str, dict[str, Contents]] = {
        functional: {version: {} for version in dojo.versions(functional)} for functional in FUNCTIONAL_NAMES
    }
    for path in paths:
        for content in _upf_contents(path):
            for file in dojo.entries(content):
                by_version[file.functional][file.version][file.element] = content
    version = {name: max(tables, key=lambda one: len(tables[one])) for name, tables in by_version.items()}
    found = {name: tables[version[name]] for name, tables in by_version.items()}
    where = ", ".join(map(str, paths))
    if not any(found.values()):
        raise InputError(
            f"{where} holds no file of PseudoDojo 0.4.1 or 0.5.1 (NC SR, standard accuracy, format upf). "
            "Other pseudopotentials need no installing: give their paths in model.pseudos."
        )
    # A few stray files of another functional do not count as a damaged table.
    mostly_there = [name for name, contents in found.items() if 2 * len(contents) > len(dojo.table(name))]
    chosen = list(functionals) or mostly_there or [max(found, key=lambda name: len(found[name]))]
    for name in chosen:
        if missing := [element for element in dojo.table(name, version[name]) if element not in found[name]]:
            listed = ", ".join(missing[:8]) + (f" and {len(missing) - 8} more" if len(missing) > 8 else "")
            raise InputError(
                f"{where} does not hold the whole {table_name(name, version[name])} table: the files of {listed} are "
                "missing or do not match their checksums. Nothing was installed. Get a fresh copy of the table."
            )
    for name in chosen:
        _write_table(name, version[name], found[name])
    return chosen


def _upf_contents(path: Path) -> Iterator[bytes]:
    """The UPF files of a folder with its subfolders and archives, or those of one archive."""
    if not path.exists():
        raise InputError(f"There is no file or folder {path}. Give an archive or a folder of PseudoDojo's UPF files.")
    for file in files_under(path) if path.is_dir() else [path]:
        try:
            if not file.is_file():
                continue
            if _may_be_upf(file.name, file.stat().st_size):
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
            yield from (zipped.read(item) for item in zipped.infolist() if _may_be_upf(item.filename, item.file_size))
        return
    with tarfile.open(path, tarinfo=_BoundedHeader) as archive:
        for member in archive:
            if member.isfile() and _may_be_upf(member.name, member.size) and (stream := archive.extractfile(member)):
                yield stream.read()


def _may_be_upf(name: str, size: int) -> bool:
    return name.lower().endswith(".upf") and size <= _LARGEST_FILE_BYTES


def _write_table(functional: str, version: str, contents: Contents) -> None:
    """A new table is written beside its place and then renamed, so no run ever sees half of one."""
    folder = dojo.table_folder(functional, version)
    target = folder if folder.is_dir() else folder.with_name(f".{folder.name}.{uuid.uuid4().hex}")
    target.mkdir(parents=True, exist_ok=True)
    files = {f"{element}.upf": content for element, content in contents.items()}
    files["CREDITS.txt"] = f"{table_name(functional, version)}, unchanged: {CREDIT}\n".encode()
    try:
        for name, content in files.items():
            with atomic_file(target / name) as stream:
                stream.write(content)
        if not folder.is_dir():
            target.rename(folder)
    finally:
        if target != folder:
            shutil.rmtree(target, ignore_errors=True)
