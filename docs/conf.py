"""Sphinx settings. `make docs` builds the manual, with warnings as errors."""

from importlib import import_module, metadata
from inspect import ismodule
from pathlib import Path

from sphinx_gallery.sorting import FileNameSortKey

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
default_role = "py:obj"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True

sphinx_gallery_conf = {
    "examples_dirs": "../vignettes",
    "gallery_dirs": "vignettes",
    "filename_pattern": r".*\.py",
    "within_subsection_order": FileNameSortKey,
    "download_all_examples": False,
    "ignore_repr_types": r"matplotlib\.|list",
    "capture_repr": ("_repr_html_", "__repr__"),
}


def _write_reference() -> None:
    """List every public name, so that the reference cannot fall behind the code."""
    lines = []
    packages = "interpolation fusion downscaling verification extremes"
    for part in ("", *f"folds {packages} examples distributions testing".split()):
        module = getattr(import_module("tailfield"), part) if part else import_module("tailfield")
        title = f"tailfield.{part}".rstrip(".")
        lines += [title, "-" * len(title), "", f".. currentmodule:: {module.__name__}", ""]
        for name in sorted(module.__all__, key=str.casefold):
            found = getattr(module, name)
            if isinstance(found, type):
                hidden = "" if not part else "check, estimate, distribution, draw, cost, panels"
                lines += [
                    f".. autoclass:: {name}",
                    "   :members:",
                    f"   :exclude-members: {hidden}",
                    "",
                ]
            elif callable(found) and not ismodule(found):
                lines += [f".. autofunction:: {name}", ""]
    folder = Path(__file__).with_name("generated")
    folder.mkdir(exist_ok=True)
    (folder / "reference.rst").write_text("\n".join(lines), encoding="utf-8")


_write_reference()
