"""Installing PseudoDojo tables from the network, an archive or a folder.

Files are recognised by their checksums alone, so nothing else can get into a table, and no archive is ever unpacked.
"""

import lzma
import shutil
import tarfile
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.pseudos import dojo
from aiida_dfpt_krylov.job.pseudos.dojo import CREDIT, FUNCTIONAL_NAMES, DojoFile, table_name
from aiida_dfpt_krylov.parsing.writing import atomic_file

SOURCE_URL = (
    "https://raw.githubusercontent.com/JuliaMolSim/PseudoLibrary/bbb183ebbb1577ba0806fb2260b0bed3a3721d7b/pseudos"
)
RETRIES = 2
TIMEOUT_SECONDS = 30
_PARALLEL_DOWNLOADS = 6
_LARGEST_FILE_BYTES = 2**22
_ARCHIVE_SUFFIXES = (".tar", ".tar.gz", ".tgz", ".tar.xz", ".txz", ".tar.bz2", ".tbz2", ".zip")
_ARCHIVE_ERRORS = (tarfile.TarError, zipfile.BadZipFile, lzma.LZMAError, zlib.error, EOFError, OSError, RuntimeError)

Contents = dict[str, bytes]
"""The files of one table, by element."""


class DownloadError(OSError):
    """A file could not be fetched, or is not the one that its checksum promises."""


def install_from_network(functionals: Sequence[str], url: str, progress: Callable[[str], None]) -> None:
    """Fetch what is missing or damaged. After an interruption, the next call keeps the files that had arrived."""
    for functional in functionals:
        wanted = [file for file in dojo.table(functional).values() if not file.is_intact()]
        if not wanted:
            continue
        progress(f"Fetching {len(wanted)} files of {table_name(functional)}")
        cache = dojo.data_folder() / "downloads" / functional
        _write_table(functional, _download(wanted, f"{url.rstrip('/')}/{remote_folder(functional)}/", cache))
        shutil.rmtree(cache, ignore_errors=True)


def remote_folder(functional: str) -> str:
    return f"dojo.nc.sr.{functional}.v0_4_1.standard.upf"


def _download(files: list[DojoFile], url: str, cache: Path) -> Contents:
    import pooch
    import requests

    cache.mkdir(parents=True, exist_ok=True)
    pooch.get_logger().setLevel("WARNING")
    registry = {f"{file.element}.upf": f"sha256:{file.sha256}" for file in files}
    store = pooch.Pooch(cache, url, registry, retry_if_failed=RETRIES)

    def fetch(name: str) -> bytes:
        try:
            return Path(store.fetch(name, downloader=pooch.HTTPDownloader(timeout=TIMEOUT_SECONDS))).read_bytes()
        except requests.HTTPError as error:
            cause = f"the server answered with status {getattr(error.response, 'status_code', '?')}"
        except requests.RequestException as error:
            cause = f"the connection failed or broke off ({type(error).__name__})"
        except ValueError:
            cause = "what arrived does not match its checksum, so it was cut short or altered on the way"
        raise DownloadError(
            f"Cannot fetch {url}{name}: {cause}. This table was not installed. Run the command again, "
            "or get the table on another machine and install it with --from PATH."
        )

    pool = ThreadPoolExecutor(_PARALLEL_DOWNLOADS)
    try:
        return dict(zip((file.element for file in files), pool.map(fetch, registry), strict=True))
    finally:
        pool.shutdown(cancel_futures=True)


def install_from_paths(paths: Sequence[Path], functionals: Sequence[str] = ()) -> list[str]:
    """Install the tables that these archives and folders hold, and return their functionals.

    If `functionals` are given, each must be there, and others are ignored.
    """
    found: dict[str, Contents] = {functional: {} for functional in FUNCTIONAL_NAMES}
    for path in paths:
        for content in _upf_contents(path):
            if file := dojo.identify(content):
                found[file.functional][file.element] = content
    where = ", ".join(map(str, paths))
    if not any(found.values()):
        raise InputError(
            f"{where} holds no file of PseudoDojo 0.4.1 (NC SR, standard accuracy, format upf). "
            "Other pseudopotentials need no installing: give their paths in model.pseudos."
        )
    # A few stray files of another functional do not count as a damaged table.
    mostly_there = [name for name, contents in found.items() if 2 * len(contents) > len(dojo.table(name))]
    chosen = list(functionals) or mostly_there or [max(found, key=lambda name: len(found[name]))]
    for functional in chosen:
        if missing := [element for element in dojo.table(functional) if element not in found[functional]]:
            listed = ", ".join(missing[:8]) + (f" and {len(missing) - 8} more" if len(missing) > 8 else "")
            raise InputError(
                f"{where} does not hold the whole {table_name(functional)} table: the files of {listed} are missing "
                "or do not match their checksums. Nothing was installed. Get a fresh copy of the table."
            )
    for functional in chosen:
        _write_table(functional, found[functional])
    return chosen


def _upf_contents(path: Path) -> Iterator[bytes]:
    """The UPF files of a folder with its subfolders and archives, or those of one archive."""
    if not path.exists():
        raise InputError(f"There is no file or folder {path}. Give an archive or a folder of PseudoDojo's UPF files.")
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        try:
            if not file.is_file():
                continue
            if _may_be_upf(file.name, file.stat().st_size):
                yield file.read_bytes()
            elif file == path or file.name.lower().endswith(_ARCHIVE_SUFFIXES):
                yield from _archive_contents(file)
        except _ARCHIVE_ERRORS as error:
            cause = getattr(error, "strerror", None) or "it is damaged, cut short, or no tar or zip archive"
            raise InputError(f"Cannot read {file}: {cause}. Nothing was installed. Get a fresh copy.") from None


def _archive_contents(path: Path) -> Iterator[bytes]:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as zipped:
            yield from (zipped.read(item) for item in zipped.infolist() if _may_be_upf(item.filename, item.file_size))
        return
    with tarfile.open(path) as archive:
        for member in archive:
            if member.isfile() and _may_be_upf(member.name, member.size) and (stream := archive.extractfile(member)):
                yield stream.read()


def _may_be_upf(name: str, size: int) -> bool:
    return name.lower().endswith(".upf") and size <= _LARGEST_FILE_BYTES


def _write_table(functional: str, contents: Contents) -> None:
    """A new table is written beside its place and then renamed, so no run ever sees half of one."""
    folder = dojo.table_folder(functional)
    target = folder if folder.is_dir() else folder.with_name(f".{folder.name}.{uuid.uuid4().hex}")
    target.mkdir(parents=True, exist_ok=True)
    files = {f"{element}.upf": content for element, content in contents.items()}
    files["CREDITS.txt"] = f"{table_name(functional)}, unchanged: {CREDIT}\n".encode()
    try:
        for name, content in files.items():
            with atomic_file(target / name) as stream:
                stream.write(content)
        if not folder.is_dir():
            target.rename(folder)
    finally:
        if target != folder:
            shutil.rmtree(target, ignore_errors=True)
