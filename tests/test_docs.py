import re
import subprocess
from pathlib import Path

import pytest

from tests.support.exports import cantilever
from tests.support.needs import need_program

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def samples(page):
    return re.findall(r"(?ms)^```python\n(.*?)^```", page.read_text())


@pytest.mark.parametrize("page", [page for page in PAGES if samples(page)], ids=lambda page: page.name)
def test_the_code_samples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for sample in samples(page):
        exec(compile(sample, str(page), "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_tutorials_commands_run(tmp_path):
    need_program("ccx")
    (tmp_path / "bar.inp").write_text(cantilever("*FREQUENCY, SOLVER=MATRIXSTORAGE"))
    (script,) = re.findall(r"(?ms)^```sh\n(.*?)^```", (ROOT / "docs/tutorial.md").read_text())
    subprocess.run(["sh", "-ec", f"ccx bar\n{script}"], cwd=tmp_path, check=True, timeout=200)
    assert (tmp_path / "step.csv").read_text().startswith("time,tip,speed\n")
    assert ".subckt rom force\n+ tip\n+ speed\n" in (tmp_path / "rom.cir").read_text()
