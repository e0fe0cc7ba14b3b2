"""The command line. Each command imports what it needs, so that ``--help`` is quick."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tailfield.study.terminal import printable
from tailfield.study.verify_command import verify

if TYPE_CHECKING:
    from tailfield.study.comparison import Comparison

_PATH = click.Path(path_type=Path)
_scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="Run on the Dask scheduler at this address."
)


class _Commands(click.Group):
    """Shows a fault that the user can mend, and a warning, as a short message."""

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            try:
                return super().invoke(ctx)
            except ValueError as error:
                from tailfield.data import InputError

                if not isinstance(error, InputError):
                    raise
                raise click.ClickException(printable(error)) from error
            except MemoryError as error:
                raise click.ClickException(f"Out of memory. {error}") from error


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {printable(message)}", err=True)


@contextmanager
def _resumable(scheduler: str | None) -> Iterator[None]:
    from tailfield.core.execution import WorkerLost
    from tailfield.core.settings import options

    again = "Run the same command again to resume."
    try:
        with options(scheduler=scheduler):
            yield
    except KeyboardInterrupt:
        click.echo(f"\nStopped. {again}", err=True)
        raise click.exceptions.Exit(130) from None
    except WorkerLost as error:
        raise click.ClickException(f"{error} {again}") from error


def _show(result: Comparison, out: Path) -> None:
    click.echo(printable(f"{result!r}\n\nThe report is {out / 'report.html'}"))


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="tailfield")
def main() -> None:
    """Spatial extremes and data fusion: compare models on the same folds, and map them."""


@main.command()
@click.option("--out", type=_PATH, default="tailfield-demo", show_default=True, metavar="DIR")
@_scheduler
def demo(out: Path, scheduler: str | None) -> None:
    """Compare interpolators on Colorado, and proxies on simulated data."""
    from tailfield.study.demo import run_demo

    with _resumable(scheduler):
        colorado, simulated = run_demo(out)
    click.echo(f"Simulated proxies\n\n{simulated!r}\n\nColorado, June 1990\n")
    _show(colorado, out)


@main.command()
@click.argument("study", type=_PATH)
@click.option("--out", type=_PATH, metavar="DIR", help="[default: STUDY-results, beside STUDY]")
@_scheduler
def run(study: Path, out: Path | None, scheduler: str | None) -> None:
    """Run a study file, and write its report, scores and maps.

    If it is stopped, the same command resumes it.
    """
    from tailfield.study.files.runner import run_study
    from tailfield.study.files.study import read_study

    understood = read_study(study)
    for note in understood.notes:
        click.echo(f"Note: {printable(note)}", err=True)
    out = out or study.with_name(f"{study.stem}-results")
    with _resumable(scheduler):
        result = run_study(understood, out)
    _show(result, out)


@main.command()
@click.argument("study", type=_PATH)
def check(study: Path) -> None:
    """Show what a study file means and may cost, without fitting."""
    from tailfield.study.files.checking import describe_study
    from tailfield.study.files.study import read_study

    click.echo(printable(describe_study(read_study(study))))


@main.command()
@click.argument("study", type=_PATH, default="study.toml")
@click.option("--stations", "table", type=_PATH, metavar="FILE", help="Your table of readings.")
@click.option("--sites", type=_PATH, metavar="FILE", help="A table of sites to join to it.")
@click.option("--grid", "grids", multiple=True, metavar="FILE[:VARIABLE]", help="May be repeated.")
@click.option("--value", metavar="COLUMN", help="What to predict.")
@click.option("--x", metavar="COLUMN")
@click.option("--y", metavar="COLUMN")
@click.option("--crs", metavar="CRS", help="Such as EPSG:4326, or local.")
@click.option("--site", metavar="COLUMN")
@click.option("--time", metavar="COLUMN")
def init(study: Path, table: Path | None, grids: tuple[str, ...], **stated: Any) -> None:
    """Write a commented study file that runs as it is.

    It is on the bundled example, or with --stations on your own files, whose columns are guessed
    where you do not name them. STUDY is the file to write, by default study.toml.
    """
    from tailfield.study.files import drafts

    if table is None and (grids or any(stated.values())):
        raise click.UsageError("To draft a study from your own files, give --stations too.")
    if table is None:
        written = drafts.write_example(study)
    else:
        written = [drafts.write_draft(study, table, grids, stated)]
    click.echo(f"Wrote {', '.join(map(str, written))}. Next: tailfield check {study}")


main.add_command(verify)
