"""The `yuragi` command. Nothing heavy is imported until a command needs it."""

import os
import sys
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from cyclopts import App, CycloptsError, Parameter, validators
from rich.console import Console
from rich.table import Table
from rich.text import Text

from yuragi._version import __version__
from yuragi.errors import ConvergenceError, InputError, YuragiWarning, collect_warnings
from yuragi.progress import listen

REFUSED, NOT_CONVERGED, INTERRUPTED = 2, 3, 130

app = App(
    name="yuragi",
    version=__version__,
    help="As this material cools, what does it do, and at what temperature?",
    default_parameter=Parameter(negative=()),
)
Assignments = Annotated[Sequence[str], Parameter(name="--set", allow_leading_hyphen=False, json_list=False)]
Count = Annotated[int | None, Parameter(validator=validators.Number(gte=1))]


@app.command
def run(
    job: Path,
    /,
    *,
    out: Path | None = None,
    assignments: Assignments = (),
    no_report: bool = False,
    force: bool = False,
    threads: Count = None,
    workers: Count = None,
    scheduler: str | None = None,
) -> None:
    """Run a job file.

    Parameters
    ----------
    job
        The TOML file.
    out
        The output folder; by default the job's name with `.out`, in the current folder.
    assignments
        KEY=VALUE, like interaction.U=3.5, in place of the job's own. May be repeated.
    no_report
        Do not draw report.html.
    force
        Replace the results of another job, and files that were edited or that yuragi did not write.
    threads
        By default OMP_NUM_THREADS, or else every core up to 8. With workers, for each; by default 1.
    workers
        Spread steps, points and displacements over this many processes on this machine.
    scheduler
        Spread them over a running dask cluster, like tcp://node:8786.
    """
    from yuragi import api
    from yuragi.jobs.job_file import parse_assignments
    from yuragi.report.page import headline

    out = out or _usual_folder(job)
    try:
        with _progress():
            changes = parse_assignments(assignments)
            result = api.run(
                job,
                out,
                changes=changes,
                report=not no_report,
                force=force,
                threads=threads,
                workers=workers,
                scheduler=scheduler,
            )
    except ConvergenceError as error:
        if "sweep" in error.reached.job or error.reached.steps:
            _show(headline(error.reached))
        _warn(error.reached.warnings)
        raise ConvergenceError(f"{error} What was reached is in {out}, marked as not converged.") from None
    _show(headline(result))
    _warn(result.warnings)
    print(f"Done in {result.seconds:.3g} s: {out / ('result.json' if no_report else 'report.html')}")


@app.command
def check(job: Path, /, *, out: Path | None = None, assignments: Assignments = ()) -> None:
    """Validate a job. Print the model as understood, what was inferred, its cost, and which of its steps are stored.

    Parameters
    ----------
    job
        The TOML file.
    out
        The output folder in which to look for stored steps; by default that of `run`.
    assignments
        KEY=VALUE in place of the job's own. May be repeated.
    """
    from yuragi import api
    from yuragi.jobs.job_file import parse_assignments

    with collect_warnings() as messages:
        facts = api.check(job, out or _usual_folder(job), changes=parse_assignments(assignments))
    _show(facts)
    _warn(messages)


def _usual_folder(job: Path) -> Path:
    return Path(f"{job.stem}.out")


@app.command
def doctor() -> None:
    """List the extras, engines and pseudopotentials that are found."""
    from yuragi.doctor import findings

    _show(findings())


@app.command
def example(name: str | None = None, /) -> None:
    """List the shipped examples, or copy one with its data into the current folder.

    Parameters
    ----------
    name
        The example to copy.
    """
    from yuragi import examples

    if name is None:
        _show(examples.catalogue())
    else:
        job, *data = examples.copy(name, Path())
        beside = f" and {len(data)} data files" if data else ""
        print(f"Wrote {job}{beside}. Next: yuragi run {job}")


@app.command
def report(folder: Path, /, *, force: bool = False) -> None:
    """Draw report.html again from stored results; of a job that was killed, from what it had finished.

    Parameters
    ----------
    folder
        The output folder of a run.
    force
        Replace a report.html that was edited, or that yuragi did not write.
    """
    from yuragi import api
    from yuragi.steps.folder import save_report

    folder = folder.parent if folder.is_file() else folder
    try:
        page = api.load(folder).report()
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"{folder}: the stored results are incomplete or were edited ({error}). Run the job again."
        ) from None
    print(save_report(folder, page, force=force))


def _show(rows: Mapping[str, str]) -> None:
    table = Table(box=None, show_header=False, pad_edge=False)
    table.add_column(style="bold", no_wrap=True)
    table.add_column(overflow="fold")
    for name, text in rows.items():
        table.add_row(Text(name), Text(text))  # as Text, so that a user's brackets are not read as markup
    Console(width=None if sys.stdout.isatty() else 120).print(table)


_printed: set[str] = set()  # the warnings of this command


def _warn(messages: Sequence[str]) -> None:
    for message in messages:
        if message not in _printed:
            _printed.add(message)
            print(f"warning: {message}", file=sys.stderr, flush=True)


@contextmanager
def _early_warnings() -> Iterator[None]:
    """Print those that cannot wait for the result, such as that the job takes hours, like all others."""
    as_python_does = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *details: Any, **more: Any) -> None:
        if issubclass(category, YuragiWarning):
            _warn([str(message)])
        else:
            as_python_does(message, category, *details, **more)

    _printed.clear()
    with warnings.catch_warnings():
        warnings.simplefilter("always", YuragiWarning)
        warnings.showwarning = show
        yield


@contextmanager
def _progress() -> Iterator[None]:
    """A bar in a terminal once a run has taken a second; in a log, a line every ten."""
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(20), TimeElapsedColumn()
    bar = Progress(
        *columns, TextColumn("{task.fields[detail]}", markup=False), console=Console(stderr=True), transient=True
    )
    task = bar.add_task("", total=1, detail="")
    last = time.monotonic()  # when the run began, or when the log got its last line

    def listener(stage: str, fraction: float, detail: str) -> None:
        nonlocal last
        if sys.stderr.isatty():
            bar.update(task, description=stage, completed=min(fraction, 0.99), detail=detail)
            if time.monotonic() > last + 1:
                bar.start()
        elif time.monotonic() > last + 10:
            last = time.monotonic()
            print(f"{stage}: {detail}", file=sys.stderr, flush=True)

    try:
        with listen(listener):
            yield
    finally:
        if bar.live.is_started:
            bar.stop()


def execute(arguments: Sequence[str]) -> int:
    """Run a command line and return its exit status."""
    try:
        with _early_warnings():
            app(arguments, exit_on_error=False, result_action="return_value")
    except CycloptsError:
        return REFUSED
    except (InputError, ConvergenceError) as error:
        print(f"error: {error}", file=sys.stderr)
        return REFUSED if isinstance(error, InputError) else NOT_CONVERGED
    except MemoryError:
        print("error: the machine ran out of memory. Use a coarser mesh, or close other programs.", file=sys.stderr)
        return REFUSED
    except KeyboardInterrupt:
        return INTERRUPTED
    return 0


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # yuragi has its own threads; BLAS need not start a pool
    os.environ.setdefault("SPGLIB_WARNING", "OFF")  # it prints what it then recovers from
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    sys.exit(execute(sys.argv[1:]))
