"""The import rules that docs/architecture.md states are the ones that `make lint` enforces."""

import ast
import itertools
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
CONTRACTS = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"][
    "contracts"
]


def table(first_heading):
    """Its rows. Each cell is a list of the modules that it names."""
    rows = re.search(rf"^\| {first_heading} \|.*\n.*\n((?:\|.*\n)+)", PAGE, re.MULTILINE)[1]
    return [[modules(cell) for cell in row.split("|")[1:]] for row in rows.splitlines()]


def modules(cell):
    paths = re.findall(r"`(.*?)`", cell)
    return [path.removesuffix(".py").strip("/").replace("/", ".") for path in paths]


LAYERS = [row[0][0] for row in table("Part")]
FORBIDDEN = [(row[0], row[1]) for row in table("These")]


def lint(folder):
    """The exit status and the report of lint-imports."""
    program = shutil.which("lint-imports", path=Path(sys.executable).parent) or "lint-imports"
    variables = os.environ | {"PYTHONPATH": str(folder), "COLUMNS": "200"}
    done = subprocess.run(
        [program, "--no-cache"], cwd=folder, env=variables, capture_output=True, text=True
    )
    return done.returncode, done.stdout + done.stderr


def test_the_page_and_the_contracts_agree():
    layers, *others = CONTRACTS
    assert layers["layers"] == LAYERS
    assert [(each["source_modules"], each["forbidden_modules"]) for each in others] == FORBIDDEN
    assert not any("ignore_imports" in contract for contract in CONTRACTS)


def test_the_code_keeps_the_rules():
    status, report = lint(ROOT)
    assert status == 0, report


def test_breaking_any_rule_is_reported(tmp_path):
    for package in ("aoi_service", "bench"):
        shutil.copytree(
            ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__")
        )
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    parts = [f"aoi_service.{layer}" for layer in LAYERS]
    imports = [(lower, upper) for upper, lower in itertools.pairwise(parts)]
    imports += [pair for rule in FORBIDDEN for pair in itertools.product(*rule)]
    for importer, imported in imports:
        path = tmp_path / importer.replace(".", "/")
        with open(path / "__init__.py" if path.is_dir() else f"{path}.py", "a") as file:
            file.write(f"import {imported}\n")
    (tmp_path / "aoi_service/unplaced.py").touch()

    status, report = lint(tmp_path)
    assert status == 1
    assert [pair for pair in imports if "{} -> {} ".format(*pair) not in report] == []
    assert "aoi_service.unplaced" in report


def test_the_files_that_the_page_names_exist():
    paths = re.findall(r"`([\w/]+(?:/|\.py))`", PAGE)
    assert len(paths) > len(LAYERS)
    assert [
        p for p in paths if not (ROOT / p).exists() and not (ROOT / "aoi_service" / p).exists()
    ] == []


def test_the_classes_that_the_page_names_exist():
    code = "".join(path.read_text("utf-8") for path in (ROOT / "aoi_service").rglob("*.py"))
    names = set(re.findall(r"`([A-Z]\w+)[`.]", PAGE))
    assert "SendingHalf" in names
    assert names - set(re.findall(r"^class (\w+)", code, re.MULTILINE)) == set()


def test_only_their_own_folder_writes_a_slot_or_a_turn():
    writes = [
        f"{path.name}: {ast.unparse(node)}"
        for path in (ROOT / "aoi_service").rglob("*.py")
        if path.parent.name != "latest"
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and re.search(r"\b(slot|turn|twin)$", ast.unparse(node.value))
    ]
    assert writes == []
