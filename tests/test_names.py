"""A reader can take a class's name to mean one thing."""

import ast
import collections
from pathlib import Path

import eivjax as eiv


def test_no_two_classes_share_a_name():
    files = collections.defaultdict(list)
    for path in Path(eiv.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                files[node.name].append(path.name)
    assert {name: paths for name, paths in files.items() if len(paths) > 1} == {}


def test_a_fit_takes_the_arguments_that_released_programs_give_it():
    fields = "noise stderr log_likelihood converged identifiable params system initial history"
    released = [*fields.split(), "steps", "_verdict", "names", "objective", "_biased"]
    of_identify = ["delay", "orders", "_response", "_parameters"]
    for kind, names in [(eiv.Fit, released), (eiv.Identification, released + of_identify)]:
        built = kind(*names)
        assert [getattr(built, name) for name in names] == names
