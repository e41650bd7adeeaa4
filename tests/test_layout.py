"""Rules of the layout that the import contracts cannot state."""

import ast
import inspect
import re
import tomllib
from collections import Counter

import npsa
from pkmodels.messages import OPTION

from helpers import ROOT

SOURCES = {
    path.relative_to(ROOT).as_posix(): ast.parse(path.read_text(encoding="utf-8"))
    for package in ("npsa", "pkmodels", "io_pmetrics")
    for path in sorted((ROOT / package).rglob("*.py"))
}


def texts_of(tree):
    """Every string that is not a docstring. In a formatted one, each value is a 0."""
    skipped = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        if isinstance(node, ast.JoinedStr):
            skipped |= set(map(id, node.values))
            yield "".join(part.value if isinstance(part, ast.Constant) else "0" for part in node.values)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str) and id(node) not in skipped:
            yield node.value


def test_only_the_command_line_spells_a_flag():
    spelled = [
        (path, text)
        for path, tree in SOURCES.items()
        for text in texts_of(tree)
        if re.search(r"(?<![-\w])--[a-z]", text) and not path.startswith("npsa/cli/")
    ]
    assert [(path, text) for path, text in spelled if "srun" not in text] == []  # Those are flags of Slurm's.


def test_every_option_that_a_message_names_is_a_public_keyword():
    functions = [getattr(npsa, name) for name in npsa.__all__ if name != "InputError"]
    keywords = {keyword for function in functions for keyword in inspect.signature(function).parameters}
    for path, tree in SOURCES.items():
        named = {found["keyword"] for text in texts_of(tree) for found in OPTION.finditer(text)}
        assert named <= keywords, path


def test_every_class_has_a_name_of_its_own():
    names = Counter(node.name for tree in SOURCES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_no_analysis_asks_what_class_its_population_is():
    classes = {
        node.name
        for path, tree in SOURCES.items()
        for node in tree.body
        if path.startswith("npsa/populations/") and isinstance(node, ast.ClassDef)
    }
    for path, tree in SOURCES.items():
        for node in ast.walk(tree):
            if (
                path.startswith("npsa/analyses/")
                and isinstance(node, ast.Call)
                and ast.unparse(node.func) == "isinstance"
            ):
                assert not classes & set(re.findall(r"\w+", ast.unparse(node.args[1]))), path


def test_the_wheel_has_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"]["packages"]
    packages = {path.removesuffix("/__init__.py").replace("/", ".") for path in SOURCES if path.endswith("__init__.py")}
    assert packages == set(listed) - {"npsa.datasets"}
