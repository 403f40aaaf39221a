"""The package as it is laid out and as it is shipped."""

import importlib.util
import os
import shutil
import subprocess
import sys
import zipfile
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
FOLDERS = {"ppdzd_blocks": "", "blocks": "blocks/", "diagrams": "diagrams/"}


def test_no_folder_is_crowded():
    sizes = Counter(path.parent for folder in FOLDERS for path in (ROOT / folder).rglob("*.py"))
    assert [folder for folder, size in sizes.items() if size > 14] == []


@pytest.mark.parametrize("folder", ["blocks", "diagrams"])
def test_a_package_exports_what_its_modules_offer(folder):
    if folder == "diagrams":
        pytest.importorskip("gest_api")  # one of its modules subclasses that library's Generator
    paths = [path.relative_to(ROOT).with_suffix("") for path in (ROOT / folder).rglob("[a-z]*.py")]
    names = [".".join(["ppdzd_blocks", *path.parts]) for path in paths]
    offered = [n for name in names for n in getattr(importlib.import_module(name), "__all__", ())]
    assert sorted(offered) == sorted(importlib.import_module(f"ppdzd_blocks.{folder}").__all__)


@pytest.mark.skipif(not importlib.util.find_spec("pip"), reason="there is no pip")
def test_the_wheel_holds_every_file_and_its_demo_runs_elsewhere(tmp_path):
    source = tmp_path / "source"
    for folder in FOLDERS:
        shutil.copytree(
            ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__")
        )
    expected = {
        f"ppdzd_blocks/{inside}{path.relative_to(source / folder).as_posix()}"
        for folder, inside in FOLDERS.items()
        for path in (source / folder).rglob("*.*")
    }
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", tmp_path, source]
    subprocess.run(build, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info" not in name} == expected
        wheel.extractall(tmp_path / "site")

    code = "from ppdzd_blocks.diagrams import cli; print(cli.__file__); cli.main(['demo'])"
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    out = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment)
    assert out.decode().startswith(str(tmp_path / "site"))
    assert list((tmp_path / "out").glob("*.png"))
