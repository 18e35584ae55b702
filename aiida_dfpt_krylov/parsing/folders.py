"""Listing the files in a folder and its subfolders."""

from collections.abc import Callable
from pathlib import Path

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.parsing.limits import MAX_FOLDER_DEPTH


def files_under(folder: Path, is_skipped: Callable[[str], object] = lambda name: False) -> list[Path]:
    """Sorted. A name that `is_skipped` is left out with all below it, and links to folders are not followed."""
    files, level = [], [folder]
    for _ in range(MAX_FOLDER_DEPTH):
        try:
            entries = [entry for parent in level for entry in parent.iterdir() if not is_skipped(entry.name)]
            files += [entry for entry in entries if entry.is_file()]
            level = [entry for entry in entries if entry.is_dir() and not entry.is_symlink()]
        except OSError as error:
            raise InputError(
                f"cannot list {str(error.filename)[:200]}: {error.strerror}; check it, or move it"
            ) from None
        if not level:
            return sorted(files)
    raise InputError(f"{folder} has folders more than {MAX_FOLDER_DEPTH} levels deep; name one further down")
