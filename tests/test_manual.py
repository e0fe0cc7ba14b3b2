"""The Python in each page of the manual runs, top to bottom, in an empty folder."""

import re
import tomllib
from pathlib import Path

import pytest

from tailfield.study.files.study import KEYS

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("docs/methods/*.md")),
]


def blocks(page, language):
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, flags=re.MULTILINE | re.DOTALL)


def pages_with(language):
    return [pytest.param(page, id=page.stem) for page in PAGES if blocks(page, language)]


@pytest.mark.manual
@pytest.mark.parametrize("page", pages_with("python"))
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": __name__}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), namespace)
    assert any(not name.startswith("__") for name in namespace)


@pytest.mark.parametrize("page", pages_with("toml"))
def test_study_files_parse_and_use_known_keys(page):
    for block in blocks(page, "toml"):
        assert set(tomllib.loads(block)) <= set(KEYS)
