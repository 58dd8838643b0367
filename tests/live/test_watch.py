"""`gpubad watch` without LSL: replays by a clock that the test turns, the page and the table."""

import http.client
import io
import json
import signal
from functools import partial
from types import SimpleNamespace
from urllib.parse import urlsplit

import numpy as np
import pytest
from browser import tab
from support import real_raw, sim

import gpubad
from gpubad._cli import demo as demo_command
from gpubad._cli import main, watch
from gpubad._input.assemble import load_recording
from gpubad._input.description import Description
from gpubad._live import looks
from gpubad._live.board import places_on_head
from gpubad._live.feeds import Delivery, demo
from gpubad._live.feeds.replay import Replay
from gpubad._live.server import serving, state_of
from gpubad._live.terminal import Terminal
from gpubad._live.watcher import Watcher
from gpubad._simulate.faults import plant

HOSTILE = ["<img src=x onerror=\"document.title='ran'\">", "\x1b[2J\x07", "{score}: a", "__proto__"]


class Sitting:
    def __init__(self, s, **said):
        self.now = 0.0
        said = Description(
            **{"sfreq": s.sfreq, "positions": s.positions, "ch_names": s.ch_names} | said
        )
        self.feed = Replay(load_recording(s.data, said), "<i>A</i>\x1b]0;", lambda: self.now)
        self.watcher = Watcher(self.feed, lambda: self.now)
        self.watcher.step()

    def until(self, time, step=0.5):
        while self.now < time:
            self.now += step
            self.watcher.step()
        return self.watcher.view.board


@pytest.fixture(scope="module")
def faulty_view():
    s = sim(32, 128, 6, faults={3: "hiss", 12: "flat", range(20, 24): "unplugged"})
    for row, name in zip((3, 12, 20, 0), HOSTILE, strict=True):
        s.ch_names[row] = name
    sitting = Sitting(s, units="V")
    sitting.until(5)
    return sitting.watcher.view._replace(made=float("inf"))


def test_the_board_puts_groups_first_and_says_how(faulty_view):
    board = faulty_view.board
    assert (board.tone, board.headline) == ("bad", "6 of 32 electrodes need attention")
    assert [own.rows for own in board.fixes] == [[20, 21, 22, 23], [12], [3]]
    assert ["connector" in own.how for own in board.fixes] == [True, True, False]


def test_a_headband_is_drawn_at_the_brow_and_the_ears():
    said = Description(128, ch_names=["TP9", "AF7", "AF8", "TP10"])
    x, y = np.array(list(places_on_head(load_recording(sim(4).data, said)).values())).T
    assert x[0] < -0.8 < x[1] < 0 < x[2] < 0.8 < x[3] and y[0] < 0 and y[1] > 0.5


def test_a_sitting_is_saved_with_its_episodes():
    s = sim(20, 128, 30, faults={5: "hiss"})
    s.data[9, 8 * 128 : 16 * 128], s.data[14, 20 * 128 : 22 * 128] = 0, 0
    sitting = Sitting(s)
    assert sitting.until(3.5).tone == "unknown" and sitting.watcher.result() is None
    sitting.until(30)
    assert not sitting.watcher.step()
    result = gpubad.Result.from_dict(sitting.watcher.result().to_dict())
    assert result.bads == [5, 9] and list(result.spans) == [9] and result.n_samples == 30 * 128
    assert result.episodes.keys() == {5, 9, 14} and result.bad_segments == []
    for row, truth in ((5, (0, 30)), (9, (8, 16)), (14, (20, 22))):
        ((start, stop),) = result.episodes[row]
        assert 0 <= truth[0] - start <= 1.5 and 0 <= stop - truth[1] <= 1.5
    assert gpubad.repair(s.to_raw(), result, local=True).info["bads"] == []


@pytest.mark.parametrize("joined", [0.0, 0.3, 0.8, 1.5])
def test_an_episode_ends_with_its_fault_whenever_the_stream_was_joined(joined):
    raw = real_raw("S001R01.edf")
    row, sfreq, data = raw.ch_names.index("C3"), raw.info["sfreq"], raw.get_data()
    spoiled = data[:, round(10 * sfreq) : round(16 * sfreq)]
    plant(spoiled, sfreq, "mains", [row], 1.0, np.random.default_rng(0))
    data = data[:, round(joined * sfreq) :]
    sitting = Sitting(
        SimpleNamespace(data=data, sfreq=sfreq, positions=None, ch_names=raw.ch_names)
    )
    assert sitting.until(21).tone == "good"
    ((start, stop),) = sitting.watcher.result().episodes[row]
    assert abs(joined + start - 10) <= 1 and 0 <= joined + stop - 16 <= 1.5


def test_a_watcher_that_falls_behind_skips_to_the_present(monkeypatch):
    s, made, look = sim(20, 128, 60), [], looks.Looker.look
    s.data[9, 50 * 128 :] = 0
    sitting = Sitting(s)
    assert sitting.until(5).tone == "good"
    monkeypatch.setattr(looks.Looker, "look", lambda *a, **k: made.append(1) or look(*a, **k))
    assert sitting.until(58, step=53).states[9] == "bad" and len(made) <= 6
    result = sitting.watcher.result()
    assert result.bad_segments == [(5, 54)] and result.n_samples == 58 * 128


def test_an_old_verdict_is_not_shown():
    sitting = Sitting(sim(20, 128, 6))
    assert sitting.until(5).tone == "good"
    view = sitting.watcher.view
    assert [state_of(view, None, view.made + wait)["stale"] for wait in (1, 4)] == [False, True]
    sitting.feed.pull = lambda: [Delivery(np.zeros((20, 1)))]
    board = sitting.until(9)
    assert "too slow" in board.headline and set(board.states.values()) == {"unknown"}


def test_a_cap_off_the_head_has_no_good_electrode():
    s = sim(20, 128, 8)
    s.data[:] = np.random.default_rng(0).normal(size=s.data.shape)
    sitting = Sitting(s)
    board = sitting.until(8)
    assert board.headline == "The channels show no EEG" and "good" not in board.states.values()
    result = sitting.watcher.result()
    assert result.unreliable and result.status != "ok"


def test_a_trace_keeps_a_single_sample_and_shows_a_hole():
    s = sim(20, 1000, 5)
    s.data[:] += 0.05
    s.data[4, 4000], s.data[4, 3000:3100] = 1, np.nan
    sitting = Sitting(s)
    sitting.until(5, step=5)
    own, beside = state_of(sitting.watcher.view, "4", 0)["trace"]["lanes"]
    apart = np.linalg.norm(s.positions - s.positions[4], axis=1)
    assert (own["row"], beside["row"]) == (4, np.argsort(apart)[1])
    highs = np.array([high for _, high in own["values"]], float)
    assert np.flatnonzero(highs == 1).tolist() == [266] and np.isnan(highs[134:146]).all()


def get(address, path, *hosts):
    connection = http.client.HTTPConnection(urlsplit(address).netloc, timeout=10)
    connection.putrequest("GET", path, skip_host=True)
    for host in hosts:
        connection.putheader("Host", host)
    connection.endheaders()
    with connection.getresponse() as reply:
        found = reply.status, reply.read(), reply.headers
    connection.close()
    return found


def test_the_server_answers_only_what_is_addressed_to_it(faulty_view):
    with serving(lambda: faulty_view, 0) as address:
        own = urlsplit(address).netloc
        assert own.startswith("127.0.0.1:")
        status, body, headers = get(address, "/state?row=nonsense", own)
        assert status == 200 and json.loads(body)["trace"]["lanes"][0]["row"] == 20
        assert "default-src 'none'" in headers["Content-Security-Policy"]
        for hosts in ([], ["example.test"], ["127.0.0.1.example.test:80"], [own, "example.test"]):
            status, body, _ = get(address, "/state", *hosts)
            assert status == 403 and b"E2" not in body
        assert get(address, "/../server.py", own)[0] == 404
        with pytest.raises(OSError, match="--port"), serving(None, urlsplit(address).port):
            pass


def test_the_page_in_chromium(faulty_view, tmp_path):
    views = [faulty_view]
    with tab(tmp_path) as page:
        with serving(lambda: views[-1], 0) as address:
            page.open(address)
            page.wait_for("header.bad", "6 of 32")
            listed = "".join(page.each("#fixes .names, #more"))
            assert listed.index(HOSTILE[2]) < listed.index(HOSTILE[1]) < listed.index(HOSTILE[0])
            assert not page.each("img, i") and "<i>A</i>" in page.each("#source")[0]
            assert (len(page.each("#head .bad rect")), len(page.each("#head .good rect"))) == (6, 0)
            assert page.each("#head", "dataset.layout") == ["head"]
            page.click("#head [data-row='7'] .mark")
            assert page.wait_for("#traces span", "E8")[0] == "E8"
            assert all(own > 300 for own in page.each("#traces path", "getBBox().width"))

            unplaced = Sitting(sim(20, 128, 5), positions=None)
            unplaced.until(4)
            views.append(unplaced.watcher.view._replace(made=float("inf")))
            page.wait_for("header.good", "All 20")
            assert page.each("#head", "dataset.layout") == ["grid"]
            views.append(views[-1]._replace(made=-10))
            page.wait_for("header.unknown", "No news")
            assert len(page.each("#head .unknown")) == 20
        asked = [own["request"]["url"] for own in page.heard("Network.requestWillBeSent")]
        assert len(asked) > 3 and all(own.startswith((address, "data:")) for own in asked)
        assert not page.heard("Runtime.exceptionThrown")


@pytest.mark.parametrize("is_terminal", [False, True])
def test_the_table_keeps_names_as_text_and_is_written_once(faulty_view, is_terminal, monkeypatch):
    out = io.TextIOWrapper(io.BytesIO(), "ascii")
    monkeypatch.setenv("LINES", "40")
    out.isatty = lambda: is_terminal
    terminal = Terminal(out, "http://127.0.0.1:1/")
    for _ in range(2):
        terminal.show(faulty_view.board._replace(left_out="µ"))
    text = out.buffer.getvalue().decode()
    assert text.count("6 of 32") == 1 and text.count(" BAD") == 6 and "reseat" in text
    assert "\x07" not in text and "\x1b[2J" not in text and ("\x1b" in text) == is_terminal


@pytest.fixture
def hurried(monkeypatch):
    """Half a second passes in each turn of the loop."""
    now, turns = [0.0], []

    def sleep(_):
        now[0] += 0.5
        for turn in turns:
            turn(now[0])

    monkeypatch.setattr(watch, "sleep", sleep)
    for module in (watch, demo_command):
        monkeypatch.setattr(module, "Replay", partial(Replay, clock=lambda: now[0]))
    monkeypatch.setattr(watch, "Watcher", partial(Watcher, clock=lambda: now[0]))
    return turns


def test_a_file_is_replayed_and_ctrl_c_saves_the_sitting(tmp_path, hurried, capsys):
    file, out = tmp_path / "a_raw.fif", tmp_path / "a.json"
    sim(20, 128, 30, faults={5: "flat"}).to_raw().save(file)
    before = signal.getsignal(signal.SIGINT)
    hurried.append(lambda now: now == 6.5 and signal.raise_signal(signal.SIGINT))
    assert main(["watch", str(file), "--out", str(out), "--port", "0"]) == 0
    result = gpubad.Result.load(out)
    assert result.episodes == {5: [(0, 6)]} and "E6 BAD" in capsys.readouterr().out
    assert signal.getsignal(signal.SIGINT) is before


def test_the_demo_shows_each_fault_and_its_mending(hurried, capsys, monkeypatch):
    monkeypatch.setattr(demo, "SECONDS", 40)
    monkeypatch.setattr(demo, "SCENE", demo.SCENE[:3])
    monkeypatch.setattr(watch, "Stream", None)
    assert main(["demo", "--watch"]) == 0
    lines = [own[:5] for own in capsys.readouterr().out.splitlines() if "electrodes" in own]
    assert lines == ["1 of ", "2 of ", "3 of ", "2 of ", "1 of ", "All 3"]


@pytest.mark.parametrize(
    ("arguments", "why"),
    [
        (["missing.edf"], "no such file"),
        (["--out", "nowhere/a.json"], "does not exist"),
        (["--out", "a.edf"], ".json"),
    ],
)
def test_mistakes_are_refused_before_the_sitting(arguments, why, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(watch, "Stream", None)
    assert main(["watch", *arguments]) == 1 and why in capsys.readouterr().err
