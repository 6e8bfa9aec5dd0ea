"""The manual's examples run, and its account of the layers is true."""

import ast
import re
from pathlib import Path

import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parents[1]
examples = lambda page: re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if examples(page)]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(examples(page)), page.name, "exec"), {})
    pyplot.close("all")


def test_imports_run_one_way():
    table = (ROOT / "docs/architecture.md").read_text("utf-8").split("## ")[0]
    layers = [
        name
        for row in table.splitlines()
        if row.startswith("| `")
        for name in re.findall(r"`(\w+)/?`", row.split("|")[1])
    ]
    for path in (ROOT / "lqjax").rglob("[a-z]*.py"):
        own = layers.index(path.relative_to(ROOT / "lqjax").parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("lqjax"):
                for name in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert layers.index(name) <= own, f"{path} imports {name}"
