"""From a job to its result on the screen: what `run` and the ready campaigns share. AiiDA is imported late."""

import json
import sys
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import click

from aiida_dfpt_krylov.cli.profile import load_profile
from aiida_dfpt_krylov.cli.summary import summary
from aiida_dfpt_krylov.cli.watching import Watcher
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.parsing.text import printable

if TYPE_CHECKING:
    from aiida import orm
    from aiida.engine import ProcessBuilder

_WORKER_SECONDS = 10
_OPTIONS = [
    click.option("--protocol", metavar="NAME", help="fast, balanced (the default) or stringent."),
    click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON object."),
    click.option("--daemon", is_flag=True, help="Submit to the daemon, and return the pk at once."),
    click.option("--code", metavar="LABEL", help="Run the calculations as scheduler jobs with this code."),
    click.option(
        "--option",
        "options",
        multiple=True,
        metavar="KEY=VALUE",
        help="A scheduler option for --code, such as queue_name=short or 'resources={num_machines: 2}'.",
    ),
    click.option("--max-concurrent", type=click.IntRange(min=1), metavar="N", help="The most runs at once [8]."),
    click.option("--clean-workdir", is_flag=True, help="Delete the wavefunctions after a success."),
    click.option("--verbose", "-v", is_flag=True, help="In a screening, show every step and iteration."),
]


def launch_options(command: Any) -> Any:
    """Add the options that `launch` takes to a command."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def launch(
    build: Callable[..., "ProcessBuilder | list[ProcessBuilder]"],
    *,
    as_json: bool,
    daemon: bool,
    options: tuple[str, ...],
    max_concurrent: int | None,
    clean_workdir: bool,
    verbose: bool = False,
    **build_arguments: Any,
) -> NoReturn:
    """Run or submit `build(protocol=, code=, options=)`, show what came of it, and exit with the status for that."""
    statuses = []
    try:
        with redirect_stdout(sys.stderr):
            built = build(options=_scheduler_options(options), **build_arguments)
        for builder in built if isinstance(built, list) else [built]:
            with redirect_stdout(sys.stderr):
                builder["max_concurrent"] = max_concurrent
                builder["clean_workdir"] = clean_workdir or None
                results = _submit(builder) if daemon else _run(builder, verbose)
            statuses.append(_show(results, as_json, daemon))
        sys.exit(max(statuses))
    except InputError as error:
        results = {"converged": False, "status": "refused", "error": str(error)}
    except KeyboardInterrupt:
        results = {"converged": False, "status": "failed", "error": "interrupted; what had finished is stored"}
    except (click.ClickException, OSError) as error:
        results = {"converged": False, "status": "failed", "error": str(error)}
    sys.exit(_show(results, as_json, daemon))


def _show(results: dict[str, Any], as_json: bool, daemon: bool) -> int:
    """Returns the exit status."""
    refused = results.get("status") == "refused"
    if as_json:
        click.echo(json.dumps(results))
    if "error" in results and (as_json or refused or "pk" not in results):
        click.echo(f"Error: {printable(results['error'], keep_lines=not refused)}", err=True)
    elif not as_json:
        click.echo(results["pk"] if daemon else summary(results))
    return 2 if refused else 0 if results.get("converged", True) or "skipped" in results else 1


def open_profile(name: str | None = None) -> None:
    """Load the profile, or make one for a user who has none."""
    warnings.filterwarnings("ignore", "Creating AiiDA configuration folder")
    load_profile(name, create=True)


def _scheduler_options(pairs: tuple[str, ...]) -> dict[str, Any]:
    options = {}
    for pair in pairs:
        import yaml

        key, equals, text = pair.partition("=")
        try:
            options[key.strip()] = yaml.safe_load(text)
        except yaml.YAMLError:
            options[key.strip()] = text
        if not equals:
            raise InputError(f"--option {pair} has no value; write it like queue_name=short")
    return options


def _submit(builder: "ProcessBuilder") -> dict[str, Any]:
    from aiida.common import InvalidOperation
    from aiida.engine import submit
    from aiida.engine.daemon.client import DaemonException
    from aiida.manage import get_manager

    from aiida_dfpt_krylov.runtime.daemon import ensure_daemon, is_taken_up

    if get_manager().get_broker() is None:
        raise InputError("this profile has no broker, so no daemon; drop --daemon, or `verdi profile configure-broker`")
    try:
        if ensure_daemon():
            click.echo("The daemon was not running, so it was started. `verdi daemon stop` stops it.", err=True)
        node = submit(builder)
    except (DaemonException, InvalidOperation, ConnectionError) as error:
        raise click.ClickException(f"cannot reach the daemon ({error}); see `verdi status`") from None
    command = "aiida-dfpt-krylov" if node.process_label == "ScreeningWorkChain" else "verdi process"
    click.echo(
        f"Submitted. Follow it with `{command} status {node.pk}`; "
        f"`aiida-dfpt-krylov report {node.pk}` shows the results.",
        err=True,
    )
    if not is_taken_up(node, _WORKER_SECONDS):
        click.echo(
            "No worker has started it yet. Unless the daemon is busy, it may be stuck, as after a full disk: "
            "`verdi daemon stop; verdi process repair; verdi daemon start` mends that, and loses nothing.",
            err=True,
        )
    return {"pk": node.pk, "uuid": node.uuid}


def _run(builder: "ProcessBuilder", verbose: bool) -> dict[str, Any]:
    from aiida_dfpt_krylov.runtime.foreground import close_abandoned, run_in_foreground
    from aiida_dfpt_krylov.workflows import ScreeningWorkChain, results_of
    from aiida_dfpt_krylov.workflows.runs import REFUSED

    for abandoned in close_abandoned():
        click.echo(f"The run with pk {abandoned.pk} lost its command, and is now marked as killed.", err=True)
    watcher = Watcher(builder.process_class is ScreeningWorkChain, verbose)
    with watcher.watching():
        node = run_in_foreground(builder, watcher.redraw)
    results = results_of(node) | ({"status": "refused"} if node.exit_status == REFUSED else {})
    return results | _save_figures(node, results)


def _save_figures(node: "orm.ProcessNode", results: dict[str, Any]) -> dict[str, str]:
    from aiida_dfpt_krylov.job.results.images import draw
    from aiida_dfpt_krylov.job.tasks import TASKS

    if not results["converged"] or "output_arrays" not in node.outputs:
        return {}
    arrays, saved = node.outputs.output_arrays, {}
    for figure in TASKS[results["task"]].saved_figures(arrays.get_arraynames()):
        # The pk keeps one run from overwriting the plot of another.
        path = Path(f"{node.inputs.structure.get_formula()}-{figure.name}-{node.pk}.png").absolute()
        try:
            draw(figure, dict(arrays.get_iterarrays()), results.get("errors")).savefig(path, dpi=150)
        except OSError as error:
            click.echo(
                f"Cannot write {printable(path)}: {error.strerror}. `aiida-dfpt-krylov report` draws it too.", err=True
            )
            continue
        click.echo(f"The plot of the {figure.title.lower()} is {printable(path)}", err=True)
        saved["band_plot" if figure.ticks else f"{figure.name}_plot"] = str(path)
    return saved
