"""Jobs from files and from plain data."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.planning.queries import is_url, saved_reply
from aiida_dfpt_krylov.job.planning.schema import TASK_SECTIONS, Job
from aiida_dfpt_krylov.parsing.documents import parse_document
from aiida_dfpt_krylov.parsing.text import decode, locate, plain_name
from aiida_dfpt_krylov.parsing.validation import plain_key
from aiida_dfpt_krylov.structures import as_structure
from aiida_dfpt_krylov.structures.formats import structure_bytes
from aiida_dfpt_krylov.structures.sources import holds_several
from aiida_dfpt_krylov.structures.structure import Structure

_KEYS_OF_STRUCTURE_FILES = {"cell_angstrom", "sites", "ids"}
_KEYS_OF_JOBS = {"model", "basis", "protocol", "sweep"}


def merge(base: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Job keys, section by section. An override of None changes nothing."""
    merged = {plain_key(key): value for key, value in base.items()}
    for key, value in overrides.items():
        name = plain_key(key)
        is_whole = name == "structure" or getattr(TASK_SECTIONS.get(name), "KEYS_EXCLUDE_EACH_OTHER", False)
        if not is_whole and isinstance(value, Mapping) and isinstance(merged.get(name), Mapping):
            given = {plain_key(inner): entry for inner, entry in value.items() if entry is not None}
            merged[name] = {plain_key(inner): entry for inner, entry in merged[name].items()} | given
        elif value is not None:
            merged[name] = value
    return merged


def load_job(path: str | Path, overrides: Mapping[str, Any] | None = None) -> Job:
    """Read a job file, or a bare structure file if `overrides` gives the task."""
    file = locate(path, Path())
    overrides = {key: value for key, value in (overrides or {}).items() if value is not None}
    document = _job_document(file)
    if document is None:
        structure = as_structure(file)
        if "task" not in overrides:
            raise InputError(f"{path} is a structure, not a job; say what to compute, such as --task phonons")
        return make_job({"structure": structure} | overrides)
    try:
        return make_job(merge(document, overrides) if overrides else document, file.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def load_paths(paths: Sequence[str | Path], overrides: Mapping[str, Any], more_follow: bool = False) -> Job:
    """The job of a command. More than one structure is a screening, with the settings of a job file in front.

    If `more_follow` from elsewhere, it is a screening even with no structure yet.
    """
    if not paths and not more_follow:
        raise InputError("name a job file, a structure file, a folder or an OPTIMADE query")
    located = [_located(path, Path()) for path in paths]
    has_job = bool(paths) and _is_a_job(located[0])
    is_alone = len(paths) == 1 and not more_follow
    if is_alone and (has_job or not (located[0].is_dir() or is_url(paths[0]) or holds_several(located[0]))):
        return load_job(paths[0], overrides)
    if missing := [path for path, file in zip(paths, located, strict=True) if not file.exists()]:
        raise InputError(f"there is no file or folder {missing[0]}")
    if not has_job and overrides.get("task") is None:
        raise InputError("say what to compute for these structures, such as --task phonons")
    structures = located[has_job:]
    keys = merge(overrides, {"sweep": {"structure": structures or [Path()]}})
    job = load_job(paths[0], keys) if has_job else make_job(keys)
    assert job.sweep is not None
    return job.model_copy(update={"sweep": job.sweep.model_copy(update={"structure": structures})})


def _located(name: str | Path, base: Path) -> Path:
    return saved_reply(str(name)) if is_url(name) else locate(name, base)


def _is_a_job(file: Path) -> bool:
    """Whether the file is a job. A broken structure file is not, so that it costs only its own run."""
    try:
        return file.is_file() and _job_document(file) is not None
    except InputError:
        return file.suffix.lower() in (".yaml", ".yml")


def _job_document(file: Path) -> dict[str, Any] | None:
    """The keys of a job file, or None for a file that is no job, and so may be a structure."""
    named_as_job = Path(plain_name(file)).suffix.lower() in (".yaml", ".yml", ".json")
    if not named_as_job and not file.exists():
        return None
    text = decode(structure_bytes(file))
    if not named_as_job and "task" not in (text or "task").lower():
        return None
    try:
        if text is None:
            raise InputError("it is not a text file, or is cut short; save it as plain text in UTF-8")
        document = parse_document(text)
    except InputError as error:
        if named_as_job or "task:" in (text or ""):
            raise InputError(f"{file}: {error}") from None
        return None
    keys = {plain_key(key) for key in document} if isinstance(document, dict) else set()
    is_json = plain_name(file).lower().endswith(".json")
    is_like_a_job = keys <= {*Job.model_fields, *Job.keys_elsewhere()} or keys & _KEYS_OF_JOBS if is_json else True
    if "task" in keys or (named_as_job and keys and is_like_a_job and not keys & _KEYS_OF_STRUCTURE_FILES):
        return document
    if named_as_job and not keys and not (is_json and document):
        raise InputError(f"{file} holds no keys; a job needs at least `task: scf` and `structure: FILE`")
    return None


def make_job(data: Mapping[str, Any], base: Path = Path()) -> Job:
    """Validate job keys. The structure is anything that `as_structure` takes; paths are relative to `base`."""
    source = next((value for key, value in data.items() if plain_key(key) == "structure"), None)
    settings = {key: None if plain_key(key) == "structure" else value for key, value in data.items()}
    for key, sweep in settings.items():
        if plain_key(key) == "sweep" and isinstance(sweep, Mapping):
            settings[key] = {
                name: _sources(values, base) if plain_key(name) == "structure" else values
                for name, values in sweep.items()
            }
    job = Job.parse(settings)
    if source is None and not (job.sweep and job.sweep.structure):
        raise InputError("structure: this key is required; give a file name or an inline structure")
    model = dict(job.model)
    if isinstance(pseudos := model.get("pseudos"), dict):
        model["pseudos"] = {element: _pseudo_source(name, base) for element, name in pseudos.items()}
    try:
        structure = None if source is None else as_structure(source, base)
    except InputError as error:
        raise InputError(str(error) if isinstance(source, str | Path) else f"structure: {error}") from None
    return job.model_copy(update={"structure": structure, "model": model})


def _sources(values: Any, base: Path) -> list[Path | Structure] | None:
    if values is None:
        return None
    entries = values if isinstance(values, list | tuple) else [values]
    return [_located(entry, base) if isinstance(entry, str | Path) else as_structure(entry) for entry in entries]


def _pseudo_source(name: str, base: Path) -> str:
    path = locate(name, base)
    is_table_name = name.strip().upper().startswith("GTH-") and not path.is_file() and not path.suffix
    return name.strip() if is_table_name else str(path)
