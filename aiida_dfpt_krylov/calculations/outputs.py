"""From what the engine leaves in its folder to output nodes and an exit code."""

import errno
import os
import re
from pathlib import Path

import numpy as np
from aiida import orm
from aiida.engine import ExitCode, ExitCodesNamespace

from aiida_dfpt_krylov.data import to_structure_data
from aiida_dfpt_krylov.job.execution.outcome import OUTCOME_FILE, Status, StepOutcome, UnreadableOutcome
from aiida_dfpt_krylov.job.steps import STEP_KINDS
from aiida_dfpt_krylov.structures.structure import Structure

FORMAT_VERSION = 1
LOG_FILE = "engine.log"
EXIT_CODE_OF_STATUS = {
    Status.ground_state_missing: "ERROR_GROUND_STATE_MISSING",
    Status.refused: "ERROR_REFUSED",
    Status.skipped: "ERROR_SKIPPED",
    Status.out_of_time: "ERROR_OUT_OF_WALLTIME",
    Status.not_converged: "ERROR_NOT_CONVERGED",
    Status.stalled: "ERROR_STALLED",
}
DISK_FULL = re.compile("|".join(os.strerror(code) for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)))


def read_outputs(
    kind: str, folder: Path, exit_codes: ExitCodesNamespace
) -> tuple[dict[str, orm.Data], ExitCode | None]:
    """The outputs and the exit code that the engine's outcome stands for; no exit code if it wrote none."""
    if not (folder / OUTCOME_FILE).exists():
        return {}, None
    try:
        outcome = StepOutcome.read(folder)
    except UnreadableOutcome as error:
        return {}, exit_codes.ERROR_ENGINE_FAILED.format(cause=error)

    header = {"format_version": FORMAT_VERSION, "kind": kind, "status": str(outcome.status), "message": outcome.message}
    converged = outcome.status is Status.converged
    outputs: dict[str, orm.Data] = {"output_parameters": orm.Dict(outcome.results | header | {"converged": converged})}
    for label, arrays in (("output_history", outcome.history), ("output_arrays", outcome.arrays)):
        if arrays:
            outputs[label] = orm.ArrayData({name: np.asarray(values) for name, values in arrays.items()})
    if converged:
        if key := STEP_KINDS[kind].structure_key:
            outputs["output_structure"] = to_structure_data(Structure.parse(outcome.results[key]))
        return outputs, ExitCode(0)
    return outputs, exit_codes[EXIT_CODE_OF_STATUS[outcome.status]].format(cause=outcome.message or outcome.status)


def diagnose(log: str, killed_by: str | None, exit_codes: ExitCodesNamespace) -> ExitCode:
    """The exit code of an engine that ended without an outcome."""
    if found := DISK_FULL.search(log):
        return exit_codes.ERROR_DISK_FULL.format(cause=found.group())
    if killed_by:
        return exit_codes.ERROR_ENGINE_KILLED.format(cause=killed_by)
    # A launcher such as srun adds lines of its own after the engine's message.
    messages = re.findall(r"^Error: (.+)", log, re.MULTILINE)
    last_line = (messages[-1] if messages else log.strip().rpartition("\n")[2])[-500:]
    return exit_codes.ERROR_ENGINE_FAILED.format(cause=last_line or "it wrote nothing, which a full disk also causes")
