"""The notebooks and the examples in the README and the docs run."""

import re

import nbclient
import nbformat
import pytest
from support import RECORDINGS, ROOT, quietly

import gpubad

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_notebook(path, tmp_path, monkeypatch):
    if "torch" in path.stem:
        pytest.importorskip("torch")
    if (RECORDINGS / "S004R01.edf").exists():
        monkeypatch.setenv("GPUBAD_EXAMPLE", str((RECORDINGS / "S004R01.edf").resolve()))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with quietly():
        nbclient.execute(nbformat.read(path, as_version=4), cwd=tmp_path, timeout=300)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.stem
)
def test_examples(page, tmp_path, monkeypatch):
    text = page.read_text()
    if "import torch" in text:
        pytest.importorskip("torch")
    monkeypatch.chdir(tmp_path)
    gpubad.simulate(32, 200, 21).to_raw().save("recording_raw.fif")
    for settings in re.findall(r"```yaml\n(.*?)```", text, re.DOTALL):
        (tmp_path / "settings.yaml").write_text(settings)
    scope = {"__name__": __name__}
    for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(example, page.name, "exec", dont_inherit=True), scope)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
