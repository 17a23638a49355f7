"""Rules of the source's layout that import-linter cannot hold."""

import ast
from collections import defaultdict

from helpers import ROOT

SOURCE = ROOT / "epiframe"


def test_no_package_reads_anothers_private_attributes():
    defined, used = defaultdict(set), defaultdict(set)
    for path in SOURCE.rglob("*.py"):
        package = path.relative_to(SOURCE).parts[0]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.FunctionDef):
                defined[package].add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined[package].add(node.id)
            elif isinstance(node, ast.Attribute):
                is_own = getattr(node.value, "id", "") == "self" and isinstance(node.ctx, ast.Store)
                (defined if is_own else used)[package].add(node.attr)
    ours = {name for names in defined.values() for name in names}
    private = {name for name in ours if name.startswith("_") and not name.endswith("_")}
    reads = {package: (names & private) - defined[package] for package, names in used.items()}
    assert {package: names for package, names in reads.items() if names} == {}


def test_the_tests_have_the_same_folders():
    def folders(root):
        return {path.parent.name for path in root.glob("*/*.py")}

    assert folders(ROOT / "tests") == folders(SOURCE) | {"laws"}
