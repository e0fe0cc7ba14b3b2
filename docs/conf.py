"""Sphinx settings. `make docs` builds the manual, with warnings as errors."""

from importlib import metadata
from pathlib import Path

import tailfield as tf

project = "tailfield"
release = metadata.version("tailfield")
copyright = "the tailfield developers"

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "generated"]
html_theme = "furo"
html_title = "tailfield"
default_role = "code"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_custom_sections = [("Attributes", "params_style")]

sphinx_gallery_conf = {
    "examples_dirs": "../vignettes",
    "gallery_dirs": "vignettes",
    "filename_pattern": r".*\.py",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "ignore_repr_types": r"matplotlib\.|list",
    "capture_repr": ("_repr_html_", "__repr__"),
}


MODULES = (
    "folds interpolation fusion downscaling verification extremes examples data distributions "
    "testing"
)
FROM_DATA = "GridWriter grid_variables guess_columns read_shapes read_table read_text write_table"
HOOKS = "check, cost, distribution, draw, estimate, fit_columns, panels, target_columns"


def _entry(name: str, found: object) -> list[str]:
    if not isinstance(found, type):
        return [f".. autofunction:: {name}", ""] if callable(found) else []
    result = issubclass(found, tf.Fit | tf.Prediction | tf.Comparison)  # never built by hand
    lines = [f".. autoclass:: {name}{'()' * result}", "   :members:"]
    if issubclass(found, tf.Model) and found is not tf.Model:
        return [lines[0], ""]
    if issubclass(found, tf.Fit) and found not in (tf.Fit, tf.BayesianFit):
        lines += ["   :inherited-members: Fit, BayesianFit", f"   :exclude-members: {HOOKS}"]
    return [*lines, ""]


def _write_reference() -> None:
    """List every public name, so that the reference cannot fall behind the code."""
    lines = []
    for part in ("", *MODULES.split()):
        module, title = getattr(tf, part) if part else tf, f"tailfield.{part}".rstrip(".")
        lines += [title, "-" * len(title), "", f".. currentmodule:: {module.__name__}", ""]
        names = FROM_DATA.split() if part == "data" else module.__all__
        for name in sorted(names, key=str.casefold):
            lines += _entry(name, getattr(module, name))
    folder = Path(__file__).with_name("generated")
    folder.mkdir(exist_ok=True)
    (folder / "reference.rst").write_text("\n".join(lines), encoding="utf-8")


_write_reference()
