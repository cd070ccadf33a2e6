"""What the crates and the chart hold when they are packaged."""

import json
import tarfile
from pathlib import Path

from chart import CHART
from tools import ROOT, run

LICENCES = {name: (ROOT / name).read_bytes() for name in ["LICENSE-APACHE", "LICENSE-MIT"]}


def test_every_crate_has_both_licences() -> None:
    packages = json.loads(run("cargo", "metadata", "--no-deps", "--format-version=1"))["packages"]
    assert len(packages) > 11
    for package in packages:
        files = run("cargo", "package", "--list", "--allow-dirty", "--package", package["name"])
        assert LICENCES.keys() <= set(files.split()), package["name"]
        folder = Path(package["manifest_path"]).parent
        assert {name: (folder / name).read_bytes() for name in LICENCES} == LICENCES


def test_the_chart_has_both_licences(tmp_path: Path) -> None:
    run("helm4", "package", CHART, "--destination", tmp_path)
    with tarfile.open(next(tmp_path.glob("*.tgz"))) as archive:
        archive.extractall(tmp_path, filter="data")
    assert {name: (tmp_path / "asymbft" / name).read_bytes() for name in LICENCES} == LICENCES
