"""`dfpt-krylov-engine`: one job, or one step of one, with no AiiDA. Heavy imports wait until they are needed."""

import errno
import json
import os
import signal
import sys
import tempfile
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any

import click

from aiida_dfpt_krylov import __version__
from aiida_dfpt_krylov.cli.allocator import keep_freed_memory, use_one_blas_thread
from aiida_dfpt_krylov.cli.fast_imports import uncollected
from aiida_dfpt_krylov.cli.job_options import dry_run_text, job_options, overrides
from aiida_dfpt_krylov.cli.summary import summary
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.parsing.text import printable

EXIT_STATUS = {"converged": 0, "refused": 2}


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.argument("job")
@click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON object.")
@job_options
@click.option("--protocol", help="fast, balanced or stringent.")
@click.option(
    "--folder",
    type=click.Path(file_okay=False, path_type=Path),
    help="Keep the work and the result's files here. Run again, the job goes on from where it was.",
)
@click.option("--step", is_flag=True, help="JOB is the request for one step, to run in the current folder.")
@click.option("--watch-stdin", is_flag=True, help="Stop when standard input closes.")
@click.version_option(__version__, message="%(version)s")
def main(
    job: str,
    as_json: bool,
    protocol: str | None,
    folder: Path | None,
    step: bool,
    watch_stdin: bool,
    dry_run: bool = False,
    **changes: Any,
) -> None:
    """Run JOB, a YAML or JSON file without a sweep, or a --task on a structure file. Nothing is stored in AiiDA.

    Progress goes to standard error. OMP_NUM_THREADS bounds the cores used, and mpiexec spreads the k-points.
    Exit status: 0 converged, 2 input refused, 1 anything else.
    """
    if step and (protocol or folder or dry_run or any(changes.values())):
        raise click.UsageError("--step runs a complete request in the current folder; drop the other options")
    use_one_blas_thread()
    keep_freed_memory()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    rank, alone, shared_by_all_ranks = 0, True, False
    try:
        from aiida_dfpt_krylov.engine.parallel import world

        rank, alone = world().rank, world().size == 1
        if watch_stdin and rank == 0:
            threading.Thread(target=_exit_when_stdin_closes, daemon=True).start()
        with redirect_stdout(sys.stderr):
            keys = overrides(**changes) | {"protocol": protocol}
            results = _run_step(Path(job)) if step else _dry_run(job, keys) if dry_run else _run_job(job, keys, folder)
        shared_by_all_ranks = True
    except InputError as error:
        results, shared_by_all_ranks = _failure("refused", str(error)), True
    except (Exception, KeyboardInterrupt) as error:
        results = _failure("failed", _explain(error, resumable=step or folder is not None))
    if rank == 0 or not shared_by_all_ranks:
        _show(results, as_json and rank == 0, quiet=step or as_json)
    if not (alone or shared_by_all_ranks):
        # Leaving without MPI's farewell makes mpiexec stop the ranks that would wait for this one forever.
        os._exit(1)
    sys.exit(0 if "estimate" in results else EXIT_STATUS.get(results["status"], 1))


def _failure(status: str, error: str) -> dict[str, Any]:
    return {"converged": False, "status": status, "error": error}


def _explain(error: BaseException, resumable: bool) -> str:
    way_out = "run the same command to go on" if resumable else "with --folder, a run can go on from where it stopped"
    if isinstance(error, KeyboardInterrupt):
        return f"interrupted; {way_out}"
    if isinstance(error, MemoryError):
        return "out of memory; set resources.memory_gib to what is free, or lower the cutoff or the k-points"
    if isinstance(error, OSError):
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        return (
            f"{error}; {'free some disk space' if full else 'check the work folder'}, or choose another with --folder"
        )
    traceback.print_exception(error)
    return f"a bug in the engine ({type(error).__name__}: {error}); please report it with the job file"


def _show(results: dict[str, Any], as_json: bool, quiet: bool) -> None:
    if as_json:
        click.echo(json.dumps(results))
    if not quiet and "estimate" in results:
        click.echo(dry_run_text(results))
    elif not quiet and "task" in results and results["status"] != "refused":
        click.echo(summary(results))
    elif "error" in results:
        click.echo(f"Error: {printable(results['error'])}", err=True)


def _exit_when_stdin_closes() -> None:
    with suppress(OSError):  # a socket may be reset instead
        while os.read(0, 4096):
            pass
    os._exit(1)


def _progress(line: str) -> None:
    from aiida_dfpt_krylov.engine.parallel import world

    if world().rank == 0:
        click.echo(printable(line), err=True)


def _dry_run(path: str, keys: dict[str, Any]) -> dict[str, Any]:
    with uncollected():
        from aiida_dfpt_krylov.job.planning.estimate import dry_run
        from aiida_dfpt_krylov.job.planning.files import load_paths

    return dry_run(load_paths([path], keys))


def _run_job(path: str, keys: dict[str, Any], folder: Path | None) -> dict[str, Any]:
    with uncollected():
        from aiida_dfpt_krylov.engine.parallel import world
        from aiida_dfpt_krylov.job.planning.files import load_paths

        job = load_paths([path], keys)

        from aiida_dfpt_krylov.job.planning.runner import run, save

    with _work_folder(folder) as work:
        result = run(job, work, _progress)
    if folder and world().rank == 0:
        _progress(f"wrote {', '.join(map(str, save(result, folder)))}")
    elif result.phonopy_yaml:
        _progress("the band plot and phonopy's file are written only with --folder")
    return result.results


@contextmanager
def _work_folder(kept: Path | None) -> Iterator[Path]:
    from aiida_dfpt_krylov.engine.parallel import world

    if kept is not None:
        yield kept
    elif world().rank == 0:
        # Ranks on other nodes see the current folder, but not this node's temporary one.
        parent = None if world().size == 1 else Path.cwd()
        with tempfile.TemporaryDirectory(prefix="dfpt-krylov-", dir=parent, ignore_cleanup_errors=True) as scratch:
            yield Path(world().broadcast(scratch))
    else:
        yield Path(world().broadcast(""))


def _run_step(path: Path) -> dict[str, Any]:
    with uncollected():
        from aiida_dfpt_krylov.engine.parallel import world
        from aiida_dfpt_krylov.job.execution.outcome import OUTCOME_FILE, Status, StepOutcome
        from aiida_dfpt_krylov.job.steps import StepRequest, check_step, run_step
        from aiida_dfpt_krylov.parsing.documents import parse_document
        from aiida_dfpt_krylov.parsing.text import decode, read_bytes

    folder = Path.cwd()
    if world().rank == 0:
        # If this attempt dies, an earlier one's outcome must not pass for its own.
        (folder / OUTCOME_FILE).unlink(missing_ok=True)
    try:
        request = StepRequest.parse(parse_document(decode(read_bytes(path)) or ""))
        check_step(request)
        outcome = run_step(request, folder, _progress)
    except InputError as error:
        outcome = StepOutcome(Status.refused, str(error), {"converged": False, "warnings": [], "notices": []})
        if world().rank == 0:
            outcome.write(folder)
    if outcome.status == Status.converged:
        return outcome.results | {"status": outcome.status}
    return outcome.results | _failure(outcome.status, outcome.message)
