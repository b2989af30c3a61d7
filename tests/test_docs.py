"""The examples in the README and the docstrings run, and the manual lists all that it should.

`make docs` executes the manual's own examples.
"""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import mtis
from mtis import limits

ROOT = Path(__file__).parent.parent


def doctests():
    names = {"mtis", "mtis.models"} | {
        module.name
        for package in (mtis, mtis.models)
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    }
    finder, globs = doctest.DocTestFinder(), {"mtis": mtis, "np": np}
    found = (test for name in sorted(names) for test in finder.find(importlib.import_module(name), globs=globs))
    return [test for test in found if test.examples]


DOCTESTS = doctests()


def page(name):
    return (ROOT / name).read_text(encoding="utf-8")


@pytest.mark.parametrize("test", DOCTESTS, ids=lambda test: test.name)
def test_docstring(test):
    report = []
    failed, _ = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    assert not failed, "".join(report)


def test_no_docstring_example_is_missed():
    sources = [path for package in (mtis, mtis.models) for path in Path(package.__file__).parent.rglob("*.py")]
    prompts = sum(len(re.findall(r"^ *>>> ", path.read_text(encoding="utf-8"), re.M)) for path in set(sources))
    assert sum(len(test.examples) for test in DOCTESTS) == prompts > 0


def test_readme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in re.findall(r"```python\n(.*?)```", page("README.md"), re.S):
        exec(block, namespace)
    plt.close("all")
    assert (tmp_path / "edge.png").stat().st_size


def test_readme_links():
    targets = re.findall(r'(?:\]\(|src=")(?!http)([^)"#]+)', page("README.md"))
    assert targets and not [target for target in targets if not (ROOT / target).exists()]


def test_reference_lists_every_public_name():
    assert not set(mtis.__all__) - set(re.findall(r":: mtis\.(\w+)", page("docs/reference.md")))


@pytest.mark.parametrize("name", [name for name in vars(limits) if name.isupper()])
def test_manual_states_the_limit(name):
    value = getattr(limits, name)
    shown = f"{value >> 20} MiB" if name.endswith("BYTES") else f"{value:,}"
    assert f"| `{name}` | {shown} |" in page("docs/accuracy.md")
