"""The manual's examples run, and its account of the layers is true."""

import ast
import graphlib
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

import lqjax as lq

ROOT = Path(__file__).parents[1]
examples = lambda page: re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if examples(page)]
# test_migrating.py runs this one.
PAGES.remove(ROOT / "docs/migrating.md")


@pytest.mark.slow
@pytest.mark.every_case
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


def test_no_modules_import_each_other():
    name = lambda path: ".".join(path.relative_to(ROOT).with_suffix("").parts)
    imports = {
        name(path): [
            module
            for node in ast.walk(ast.parse(path.read_text("utf-8")))
            if isinstance(node, ast.ImportFrom)
            for module in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        ]
        for path in (ROOT / "lqjax").rglob("[a-z]*.py")
    }
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index("lqjax.solving.extension") < order.index("lqjax.solving.solution")


def test_the_core_does_not_import_the_nonlinear_models():
    allowed = {"__init__.py", "examples.py", "nonlinear"}
    for path in (ROOT / "lqjax").rglob("*.py"):
        if path.relative_to(ROOT / "lqjax").parts[0] not in allowed:
            assert "lqjax.nonlinear" not in path.read_text("utf-8"), path


def test_a_method_added_in_one_file():
    names = {}
    exec(examples(ROOT / "docs/architecture.md")[0], names)
    problem = lq.Problem(0, 1, 1, 1, T=2, x0=1)
    errors = [
        abs(lq.solve(problem, names["Midpoint"](), steps=k).cost - np.tanh(2)) for k in (40, 80)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)
