"""The HTML report."""

import json
import subprocess
from html.parser import HTMLParser

import mne
import numpy as np
import pytest
from browser import FLAGS, chromium
from support import faulty, nearest_to, noise, run, sim

import gpubad
from gpubad._cli import main
from gpubad._cohort.pages import write_pages
from gpubad._input import assemble
from gpubad._input.description import Description
from gpubad._report import evidence

HOSTILE = ["<b>x</b>", "=1+1", r"$\frac{$", "{score}", "<script>document.title='ran'</script>"]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def report(tmp_path):
    s = faulty()
    s.data[1, 2100] = np.nan
    for row, name in zip([1, *s.bads], HOSTILE, strict=True):
        s.ch_names[row] = name
    result = run(s, ch_names=s.ch_names)
    result.save_report(tmp_path / "report.html", s.data)
    return result, tmp_path / "report.html"


def test_report_is_complete_self_contained_and_keeps_text_as_text(report):
    result, path = report
    page = Page(path.read_text())
    tags = [tag for tag, _ in page.tags]
    assert (tags.count("image"), tags.count("svg"), tags.count("path")) == (1, 8, 12)
    assert all(
        own[key].startswith("data:")
        for _, own in page.tags
        for key in ("src", "href")
        if key in own
    )
    for phrase in (
        "Clustering",
        "Skipped",
        "sensitivity=1.0",
        result.status,
        result.reasons[9][0],
        gpubad.get_clustering_recommendation(result.clustering),
    ):
        assert phrase in page.text
    for shown in (page, Page(result._repr_html_())):
        assert all(name in shown.text for name in HOSTILE) and not {"b", "script"} & {
            tag for tag, _ in shown.tags
        }


def in_browser(path, script):
    """What `script` returns once the page has loaded in headless Chromium."""
    probe = path.with_name("probe.html")
    probe.write_text(
        path.read_text()
        + "<script>onload = () => document.body.dataset.probe = "
        + f"JSON.stringify((() => {{ {script} }})())</script>"
    )
    line = [chromium(), *FLAGS, f"--user-data-dir={path.parent / 'profile'}", "--dump-dom"]
    dom = subprocess.run(
        [*line, probe.as_uri()], capture_output=True, text=True, timeout=120, check=True
    ).stdout
    return json.loads(next(own for tag, own in Page(dom).tags if tag == "body")["data-probe"])


def test_report_in_chromium(report):
    script = """return [
        document.title,
        [...document.querySelectorAll('svg.grid')].map(chart => chart.getBBox().width > 500),
        [...document.querySelectorAll('path')].every(path => path.getBBox().width > 800),
    ]"""
    assert in_browser(report[1], script) == ["Recording - gpubad", [True, True], True]


def test_tables_sort_in_chromium(tmp_path):
    rows = [
        {"recording": name, "status": "ok", "n_bad": count}
        for name, count in zip("abc", (10, 2, 9), strict=True)
    ]
    write_pages(tmp_path, rows, rows)
    script = """const sorted = () => {
        document.querySelectorAll('th button')[3].click();
        return [...document.querySelectorAll('tbody tr')].map(r => r.cells[0].textContent).join('');
    };
    return [sorted(), sorted()]"""
    assert in_browser(tmp_path / "compare.html", script) == ["bca", "acb"]


def test_a_file_is_parsed_once_for_a_detection_and_its_report(tmp_path, monkeypatch):
    opened, original = [], assemble.open_file
    monkeypatch.setattr(assemble, "open_file", lambda *args: opened.append(1) or original(*args))
    np.savetxt(tmp_path / "a.csv", faulty().data.T[:1000], delimiter=",")
    gpubad.detect(tmp_path / "a.csv", 200).save_report(tmp_path / "a.html")
    assert len(opened) == 1 and "<svg" in (tmp_path / "a.html").read_text()


def test_each_kind_has_its_evidence(tmp_path):
    s = sim(64, seconds=40, faults={9: "mains", range(50, 56): "unplugged"})
    bridge = nearest_to(s, 20, 2)
    s.data[bridge] = s.data[bridge].mean(axis=0) + 1e-7 * noise(2, 8000)
    s.data[30, 1000:1200] = s.data[30, 5000:5600] = 0
    result = run(s, units="V")
    bad, _ = evidence.entries(result, assemble.load_recording(s.data, Description(200)))
    by_kind = {entry.criteria[0]: entry for entry in bad}
    assert len(bad) == 4 and by_kind["disconnected"].rows == list(range(50, 56))
    lanes = [lane.label for lane in by_kind["bridged"].picture.lanes]
    assert sorted(lanes) == [*sorted(map(str, bridge)), "difference"]
    assert [kind for kind, entry in by_kind.items() if entry.picture.spectrum] == ["mains"]
    assert by_kind["dropout"].picture.start == 22 and by_kind["dropout"].picture.shaded
    assert all(entry.picture.reach.endswith(" µV") for entry in bad)
    assert len(result.plot().axes[1].collections[1].get_paths()) == 2


def test_a_person_corrects_the_result_in_the_page_and_repair_follows(tmp_path):
    s = sim(64, faults={3: "flat", 17: "hiss"})
    s.data[10] *= 1.9
    s.to_raw().save(tmp_path / "in_raw.fif")
    assert main(["detect", str(tmp_path / "in_raw.fif"), "--report", str(tmp_path / "a.html")]) == 0
    script = """
        let saved;
        HTMLAnchorElement.prototype.click = function () { saved = this; };
        const box = row => document.querySelector(`input[value='${row}']`);
        const before = [3, 10, 17].map(row => box(row).checked);
        box(10).click();
        box(17).click();
        document.getElementById('save').click();
        const request = new XMLHttpRequest();
        request.open('GET', saved.href, false);
        request.send();
        return [before, saved.download, request.responseText];
    """
    before, name, text = in_browser(tmp_path / "a.html", script)
    assert (before, name) == ([True, False, True], "in_raw-reviewed.json")
    (tmp_path / name).write_text(text)
    result = gpubad.Result.load(tmp_path / name)
    assert result.bads == [3, 10] and result.by_criterion["manual"] == [10]
    assert [own["channel"] for own in result.clustering["details"]] == ["E4", "E11"]
    flags = ["--result", str(tmp_path / name), "--local", "--out", str(tmp_path / "b_raw.fif")]
    assert main(["repair", str(tmp_path / "in_raw.fif"), *flags]) == 0
    before, after = (
        mne.io.read_raw(tmp_path / own).get_data() for own in ("in_raw.fif", "b_raw.fif")
    )
    assert np.flatnonzero((before != after).any(axis=1)).tolist() == [3, 10]
    record = json.loads((tmp_path / "b_raw.json").read_text())
    assert record["manual_changes"] == {"marked": ["E11"], "cleared": ["E18"]}
