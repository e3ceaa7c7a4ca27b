"""The package's folders stand in one order, and no import runs upwards."""

import ast
from collections import Counter
from pathlib import Path

PACKAGE = Path(__file__).resolve().parent.parent / "uura_torch"
ROOMS = """errors support model maths list_search layers forecasting detectors network diagnostics
    streaming decoders io simulation frontend api evaluation training timing cli __init__ __main__
""".split()  # noqa: SIM905


def sources():
    return [(path, ast.parse(path.read_text(encoding="utf-8"))) for path in PACKAGE.rglob("*.py")]


def room_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imported_rooms(path, tree):
    """Also those inside functions. A package may name its re-exports for type checkers."""
    hinted = [x.body for x in tree.body if isinstance(x, ast.If) and path.name == "__init__.py"]
    skipped = {id(node) for body in hinted for node in body}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom) and id(node) not in skipped:
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for parts in ((prefix + alias.name).split(".") for alias in node.names):
                if parts[0] == "uura_torch" and len(parts) > 1:
                    yield parts[1] if parts[1] in ROOMS else "__init__"


def test_no_import_runs_upwards():
    assert {room_of(path) for path, _ in sources()} == set(ROOMS)
    upwards = [
        (str(path.relative_to(PACKAGE)), room)
        for path, tree in sources()
        for room in imported_rooms(path, tree)
        if ROOMS.index(room) > ROOMS.index(room_of(path))
    ]
    assert upwards == []


def test_the_manual_lists_the_rooms_in_that_order(root):
    rows = (root / "docs" / "architecture.md").read_text().split("## ")[0].splitlines()
    assert [row.split("`")[1] for row in rows if row.startswith("| `")] == ROOMS[1:-2]


def test_no_two_classes_have_the_same_name():
    nodes = (node for _, tree in sources() for node in ast.walk(tree))
    counts = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []
