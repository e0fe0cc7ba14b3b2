"""``tailfield verify``. Nothing heavy is imported up front, so that ``--help`` is quick."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from tailfield.study.terminal import printable

_PATH = click.Path(path_type=Path)


@click.command()
@click.argument("forecast", type=_PATH, nargs=-1, required=True)
@click.argument("observed", type=_PATH)
@click.option(
    "--forecast-variable",
    "-f",
    "forecast_variables",
    multiple=True,
    metavar="NAME",
    help="The forecast's variable, or U,V for a vector field. Repeat it to rank several.",
)
@click.option("--observed-variable", "-o", metavar="NAME", help="The observed variable, or U,V.")
@click.option("--variable", metavar="NAME", help="The variable in both files.")
@click.option("--time", metavar="TIME", help="One time. [default: all that the files share]")
@click.option(
    "--crs", metavar="CRS", help='The coordinate system, if the files lack it, or "local".'
)
@click.option("--out", type=_PATH, default="tailfield-verify", show_default=True, metavar="DIR")
@click.option("--regrid", is_flag=True, help="Average the forecast on to the observed grid.")
@click.option(
    "--warp",
    type=click.Choice(["spline", "translation", "rigid", "similarity", "affine"]),
    help="[default: spline]",
)
@click.option("--knots", type=int, help="Control points along the longer side.")
@click.option("--penalty", type=float, help="The price of bending; more gives a smoother warp.")
@click.option("--errors", type=click.Choice(["gaussian", "robust"]), help="[default: gaussian]")
@click.option("--transform", type=click.Choice(["sqrt", "log", "log1p"]), help="Fit on this scale.")
@click.option(
    "--interpolation", type=click.Choice(["bilinear", "bicubic"]), help="[default: bilinear]"
)
@click.option(
    "--outside",
    type=click.Choice(["zero", "nearest", "kriged"]),
    help="The forecast beyond the grid. [default: zero for rain, else nearest]",
)
@click.option(
    "--by",
    type=click.Choice(["mse_after", "mse_before", "distance"]),
    help="What to rank by. [default: mse_after]",
)
def verify(
    forecast: tuple[Path, ...], observed: Path, out: Path, variable: str | None, **options: Any
) -> None:
    """Find how much of a forecast's error is misplacement.

    FORECAST and OBSERVED are NetCDF, GeoTIFF or Zarr grids. Several forecasts or times are ranked.
    Writes report.html, scores.csv, cases.csv and the warped fields as NetCDF.
    """
    from tailfield.study.verify_job import run_verification

    if variable is not None:
        options["forecast_variables"] = options["forecast_variables"] or (variable,)
        options["observed_variable"] = options["observed_variable"] or variable
    given = {name: value for name, value in options.items() if value is not None}
    ranking = run_verification(forecast, observed, out, **given)
    shown = next(iter(ranking.examples.values())) if len(ranking.cases) == 1 else ranking
    text = f"{shown!r}\n\nThe report is {out / 'report.html'}"
    click.echo(printable(text))
