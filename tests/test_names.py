"""A reader can take a class's name to mean one thing."""

import ast
import collections
from pathlib import Path

import eivjax


def test_no_two_classes_share_a_name():
    files = collections.defaultdict(list)
    for path in Path(eivjax.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                files[node.name].append(path.name)
    assert {name: paths for name, paths in files.items() if len(paths) > 1} == {}
