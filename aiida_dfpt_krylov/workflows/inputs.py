"""Between jobs and the input nodes of the work chains. Nothing here stores a node, and everything raises InputError."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.common import exceptions

from aiida_dfpt_krylov.calculations import ScfJob
from aiida_dfpt_krylov.data import family_pseudos, from_structure_data, pseudo_nodes, pseudo_sources, to_structure_data
from aiida_dfpt_krylov.data.kpoints import with_plain_meshes
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.planning.files import make_job, merge
from aiida_dfpt_krylov.job.planning.plan import checked_plan
from aiida_dfpt_krylov.job.planning.resolve import functional_of, resolve
from aiida_dfpt_krylov.job.planning.schema import Job, Settings
from aiida_dfpt_krylov.job.pseudos.entries import table_of, table_sources
from aiida_dfpt_krylov.job.settings.sections import Resources
from aiida_dfpt_krylov.parsing.suggestions import similar_name
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.structures.symmetry import primitive_cell

Pseudos = Mapping[str, orm.Data]

_ANY_MEMORY_GIB = 2**20


def plain_structure(node: orm.StructureData) -> Structure:
    return from_structure_data(node)[0]


def protocol_job(structure: Any, protocol: str | None, overrides: Mapping[str, Any] | None, task: str) -> Job:
    """`overrides` holds the keys of a job file; `task` is the default."""
    if isinstance(structure, orm.StructureData):
        structure = plain_structure(structure)
    return make_job(
        merge(merge({"task": task}, with_plain_meshes(overrides or {})), {"structure": structure, "protocol": protocol})
    )


def name_of(structure: Any) -> str:
    """What a user calls a structure: the name of its file or the label of its node. Empty if it has neither."""
    if isinstance(structure, str | Path):
        return Path(structure).name
    return structure.label if isinstance(structure, orm.Node) else ""


def execution_inputs(job: Job, code: Any, options: Mapping[str, Any] | None) -> dict[str, Any]:
    """The inputs that say where and how calculations run. `code` is a node or its label."""
    if options and code is None:
        raise InputError("scheduler options have no effect without a code; give one, or drop them")
    for name, value in (options or {}).items():
        if name not in ScfJob.spec_options:
            similar = similar_name(name, ScfJob.spec_options)
            advice = f"the nearest is '{similar}'" if similar else f"there are {', '.join(ScfJob.spec_options)}"
            raise InputError(f"there is no scheduler option '{name}'; {advice}")
        if (error := ScfJob.spec_options[name].validate(value)) is not None:
            raise InputError(f"scheduler option {name}: {error.message}")
    if isinstance(code, str | int):
        try:
            code = orm.load_code(code)
        except (exceptions.NotExistent, exceptions.MultipleObjectsError, ValueError):
            raise InputError(
                f"'{code}' does not name one code; `verdi code list` shows them, as LABEL@COMPUTER"
            ) from None
    inputs = {"code": code, "options": dict(options or {}), "resources": job.resources.model_dump(exclude_none=True)}
    return {name: value for name, value in inputs.items() if value}


def as_checked(job: Job, execution: Mapping[str, Any]) -> Job:
    """The job for `run_inputs`. This machine's memory says nothing of a code's, whose engine does that check."""
    resources = dict(execution.get("resources") or {})
    if execution.get("code") is not None:
        resources.setdefault("memory_gib", _ANY_MEMORY_GIB)
    return job.model_copy(update={"resources": Resources.parse(resources)})


def settings_and_pseudos(job: Job, pseudos: Pseudos | None = None) -> tuple[Settings, Pseudos]:
    """A job's settings, with its family of pseudopotentials looked up; and the nodes that there are for those."""
    nodes, cutoff = dict(pseudos or {}), None
    if job.pseudo_family is not None and job.structure is not None:
        nodes, cutoff = family_pseudos(job.pseudo_family, job.structure.elements, job.protocol)
    named_as_whole = isinstance(job.model.get("pseudos"), str)
    sources = _sources_for(job.structure, nodes)
    settings = resolve(job, sources if named_as_whole else None, cutoff)
    chosen = set(settings.model.pseudos.items())
    return settings, {_element_of(key): nodes[key] for key in sources if (_element_of(key), sources[key]) in chosen}


def run_inputs(job: Job, structure: orm.StructureData | None = None, pseudos: Pseudos | None = None) -> dict[str, Any]:
    """The structure, pseudopotentials and parameters of one run, checked by the engine.

    `structure` and `pseudos` are the nodes that the job was made from, if it was; they are used where they fit.
    """
    settings, nodes = settings_and_pseudos(job, pseudos)
    checked_plan(settings)
    if structure is None or not plain_structure(structure).is_same_crystal(settings.structure):
        structure = to_structure_data(settings.structure)
    assert job.structure is not None
    beside = {"entry": job.structure.entry, "screening": job.screening and job.screening.plain()}
    return {name: orm.Dict(keys) for name, keys in beside.items() if keys} | {
        "structure": structure,
        "pseudos": pseudo_nodes({name: nodes.get(name, source) for name, source in settings.model.pseudos.items()}),
        "parameters": orm.Dict(
            settings.model_dump(mode="json", exclude={"structure": True, "resources": True, "model": {"pseudos"}})
        ),
    }


def primitive_of(structure: orm.StructureData, moments: orm.List | None) -> Structure:
    crystal = plain_structure(structure)
    if moments is not None:
        crystal = crystal.model_copy(update={"magnetic_moments": moments.get_list()})
    return primitive_cell(crystal)


def source_inputs(structure: orm.StructureData, job: Job, computed: Structure) -> dict[str, Any]:
    """The inputs with which `reduce_to_primitive` turns the cell that a user gave into the one that is `computed`."""
    inputs: dict[str, Any] = {"structure": structure}
    if isinstance(moments := job.model.get("magnetic_moments"), list) and moments:
        inputs["magnetic_moments"] = orm.List(list(moments))
    if primitive_of(structure, inputs.get("magnetic_moments")).is_same_crystal(computed):
        return inputs
    return {"structure": structure, "job": orm.Dict(job_keys(job))}


def settings_of(structure: orm.StructureData, pseudos: Pseudos, parameters: orm.Dict) -> Settings:
    """The way back from `run_inputs`. Resources travel apart from the nodes."""
    stored = parameters.get_dict()
    crystal = plain_structure(structure)
    model = {"two_dimensional": crystal.is_sheet} | stored.get("model", {}) | {"pseudos": pseudo_sources(pseudos)}
    return Settings.parse(stored | {"structure": crystal, "model": model, "resources": {}})


def campaign_inputs(job: Job, elements: Iterable[str] = ()) -> dict[str, Any]:
    """A job without its structures, whose `elements` are given apart if it has several.

    Pseudopotentials become nodes, so that neither a file nor the tables installed for the daemon matter later.
    """
    keys = job_keys(job)
    named = dict(job.model["pseudos"]) if isinstance(job.model.get("pseudos"), dict) else {}
    nodes = pseudo_nodes(named)
    if keys["model"].get("pseudos") == "PseudoDojo":
        elements = job.structure.elements if job.structure and not elements else elements
        for key, source in table_sources(job, elements, functional_of(job)).items():
            (nodes[key],) = pseudo_nodes({_element_of(key): source}).values()
    if "strategy" in keys.get("sweep", {}):
        # Strategies stop at different true residuals, so their costs cannot be compared without these.
        keys["response"].setdefault("audit", True)
    return {"parameters": orm.Dict(keys), "pseudos": nodes}


def job_keys(job: Job) -> dict[str, Any]:
    """What a job says, but for its structures and files. Its table of pseudopotentials is named."""
    keys = job.model_dump(mode="json", exclude={"structure": True, "resources": True, "sweep": {"structure"}})
    named = keys["model"].pop("pseudos") if isinstance(job.model.get("pseudos"), dict) else {}
    if not named and job.pseudo_family is None:
        keys["model"]["pseudos"] = table_of(job, functional_of(job))
    keys["sweep"] = {axis: values for axis, values in (keys["sweep"] or {}).items() if values} or None
    return {key: value for key, value in keys.items() if value is not None}


def campaign_job(inputs: Mapping[str, Any], structure: Structure | None) -> Job:
    """The way back from `campaign_inputs`, for one structure."""
    keys = inputs["parameters"].get_dict()
    job = Job.parse(keys)
    if (pseudos := inputs.get("pseudos")) and job.pseudo_table is None:
        job = Job.parse(merge(keys, {"model": {"pseudos": pseudo_sources(pseudos)}}))
    return as_checked(job.model_copy(update={"structure": structure}), inputs)


def _sources_for(structure: Structure | None, nodes: Pseudos) -> dict[str, str]:
    """By the keys of `nodes`, which may hold several entries of a table for one element."""
    keys = [key for key in nodes if structure and _element_of(key) in structure.elements]
    return {key: source for key in keys for source in pseudo_sources({_element_of(key): nodes[key]}).values()}


def _element_of(key: str) -> str:
    return key.partition("_")[0]
