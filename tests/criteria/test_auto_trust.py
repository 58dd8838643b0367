"""Groups that fail together, and recordings that are broken as a whole. Faults are planted here."""

import mne
import numpy as np
import pytest
from support import nearest_to, noise, real_raw, recording, run, sim

import gpubad


@pytest.fixture(scope="module")
def head():
    raw = real_raw("S001R01.edf").crop(0, 60, include_tmax=False)
    return raw.get_data(), raw.ch_names, raw.times


def judge(head, data, **options):
    return gpubad.detect(data, 160, **{"ch_names": head[1]} | options)


def hum(t):
    return np.sin(2 * np.pi * 60 * t)


def pink(*shape, seed=0):
    x = np.fft.irfft(
        np.fft.rfft(noise(*shape, seed=seed)) / np.sqrt(np.arange(shape[-1] // 2 + 1) + 30)
    )
    return x / x.std()


GROUPS = {
    "unplugged": ("disconnected", lambda x, t: 1e-5 * noise(*x.shape) + 5e-5 * hum(t)),
    "floating": (
        "disconnected",
        lambda x, t: 1e-5 * (noise(len(t), seed=1).cumsum() + noise(*x.shape)),
    ),
    "independent": ("disconnected", lambda x, t: 6e-5 * pink(*x.shape)),
    "humming": ("mains", lambda x, t: x + 3e-4 * hum(t)),
    "hissing": ("hiss", lambda x, t: x + 1e-4 * noise(*x.shape)),
    "weak": ("weak", lambda x, t: 0.2 * x),
    "loud": ("loud", lambda x, t: 5 * x),
    "inverted": ("inverted", lambda x, t: -x),
}


@pytest.mark.parametrize("kind", GROUPS)
def test_a_connector_fails(head, kind):
    data, rows, (name, spoil) = head[0].copy(), list(range(48, 64)), GROUPS[kind]
    data[rows] = spoil(data[rows], head[2])
    result = judge(head, data)
    assert result.bads == rows and result.groups == {name: [rows]} and not result.unreliable
    assert all("connector" in result.reasons[row][-1] for row in rows)


@pytest.mark.parametrize("kind", list(GROUPS)[:5])
@pytest.mark.parametrize("named", [True, False])
def test_most_of_the_cap_fails(head, kind, named):
    data, rows = head[0].copy(), list(range(24, 64))
    data[rows] = GROUPS[kind][1](data[rows], head[2])
    result = judge(head, data, ch_names=head[1] if named else None)
    assert result.bads == rows and result.status == "exclude"


def test_a_patch_fails_on_every_backend_and_in_a_batch(on):
    s = sim(48)
    patch = sorted(nearest_to(s, 20, 14))
    healthy, s.data[patch] = s.data.copy(), 2e-5 * noise(14, s.data.shape[1])
    result = run(s, on(s.data))
    assert result.groups == {"disconnected": [patch]} and "side by side" in result.reasons[20][1]
    mask = gpubad.detect_batch(on(np.stack([s.data, healthy])), s.sfreq, positions=s.positions)
    assert [np.flatnonzero(row).tolist() for row in on.be.to_host(mask)] == [patch, []]


@pytest.mark.parametrize("kind", ["unplugged", "floating", "humming"])
@pytest.mark.parametrize("rows", [[0, 1], [1, 3]])
def test_two_of_four(head, kind, rows):
    picked = [head[1].index(name) for name in ("F3", "F4", "P3", "P4")]
    data = head[0][picked]
    data[rows] = GROUPS[kind][1](data[rows], head[2])
    assert judge(head, data, ch_names=["F3", "F4", "P3", "P4"]).bads == rows


@pytest.mark.parametrize("kind", list(GROUPS)[:3])
def test_a_headset_with_two_electrodes_in_contact(kind):
    raw = mne.io.read_raw(recording("other-systems/NDS001_Rest.set"), preload=True).crop(0, 60)
    data, rows = raw.get_data()[:, :7680], [row for row in range(14) if row not in (6, 7)]
    data[rows] = GROUPS[kind][1](data[rows], raw.times[:7680])
    assert gpubad.detect(data, 128, ch_names=raw.ch_names).bads == rows


def exchanged(x):
    return np.vstack([x[32:48], x[16:32], x[:16], x[48:]])


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda x, t: noise(*x.shape), "no EEG"),
        (lambda x, t: pink(*x.shape), "no EEG"),
        (lambda x, t: hum(t) * (1 + 0.2 * noise(64, 1)) + 2e-3 * noise(*x.shape), "no EEG"),
        (lambda x, t: pink(len(t), seed=1) + 0.01 * noise(*x.shape), "no EEG"),
        (lambda x, t: np.where(t > 30, 5e-5 * noise(*x.shape), x), "no EEG"),
        (lambda x, t: x + 2e-4 * noise(len(t)), "reference or the ground is probably loose"),
        (lambda x, t: np.random.default_rng(0).permutation(x), "shuffled"),
        (lambda x, t: np.roll(x, 1, axis=0), "shifted"),
        (lambda x, t: np.vstack([x[:20], np.roll(x[20:], -1, axis=0)]), "shifted"),
        (lambda x, t: exchanged(x), "connectors exchanged"),
        (lambda x, t: np.vstack([x[:36] / 10, x[36:]]), "cannot be told"),
    ],
)
def test_a_broken_recording_is_never_ok_and_names_the_cause(head, spoil, cause):
    result = judge(head, spoil(head[0], head[2]))
    assert result.status != "ok" and cause in result.unreliable[0]


def test_the_wrong_montage(head):
    assert "montage" in judge(head, head[0], ch_names=None, positions="biosemi64").unreliable[0]


def test_losing_much_of_the_time_is_not_ok(head):
    result = judge(head, np.where(head[2] >= 36, 0, head[0]))
    assert (result.bads, result.bad_segments, result.status) == ([], [(36.0, 60.0)], "warning")


def test_an_unreferenced_recording_is_healthy(head):
    common = 3e-3 * hum(head[2]) + 1e-3 * np.sin(head[2]) + 0.02 * noise(64, 1)
    result = judge(head, head[0] + common)
    assert (result.bads, result.status) == ([], "ok")


@pytest.mark.parametrize(
    "name",
    [
        *("biosemi128.edf", "biosemi64.bdf", "openbci8.txt", "kit157.sqd"),
        *(f"other-systems/{n}.edf" for n in ("Subject00_1", "neonatal19", "ecog", "seeg")),
        "other-systems/muse.csv",
    ],
)
def test_healthy_recordings_of_every_kind_are_ok(name):
    result = gpubad.detect(recording(name))
    assert (result.status, result.unreliable) == ("ok", [])


def test_the_first_line_says_when_most_criteria_could_not_run():
    assert "criteria could not run" in str(run(sim(2))).splitlines()[0]
    assert "could not run" not in str(run(sim(), positions=None)).splitlines()[0]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x, t: 0 * x,
        lambda x, t: 0.2 * x,
        lambda x, t: np.clip(x, -0.2 * x.std(), 0.2 * x.std()),
        lambda x, t: np.where(t % 10 < 2, 0, x),
    ],
    ids=["flat", "weak", "clipped", "dropping"],
)
@pytest.mark.parametrize("afterwards", ["average", "filter"])
def test_faults_show_after_re_referencing_or_filtering(head, spoil, afterwards):
    data, row = head[0].copy(), head[1].index("CP3")
    data[row] = spoil(data[row], head[2])
    data = (
        data - data.mean(axis=0)
        if afterwards == "average"
        else mne.filter.filter_data(data, 160, 1, 40)
    )
    assert judge(head, data).bads == [row]


def test_flat_inputs_are_duplicates_after_re_referencing_and_a_copy_spares_its_original(head):
    data = head[0].copy()
    data[[31, 50]] = 0
    result = judge(head, data - data.mean(axis=0))
    assert result.bads == [31, 50] and result.groups == {"duplicate": [[31, 50]]}
    data = head[0].copy()
    data[50] = data[3]
    assert judge(head, data).bads == [50]


def test_nearly_dead_is_not_called_inverted():
    result = gpubad.detect(recording("S021R03.edf"))
    assert [result.ch_names[row] for row in result.by_criterion["dead"]] == ["C5..", "F1.."]


def test_the_same_member_of_a_bridge_is_kept_in_every_run():
    runs = [gpubad.detect(recording(f"S004R0{run}.edf")).by_criterion["bridged"] for run in "124"]
    assert len(runs[0]) == 3 and runs[0] == runs[1] == runs[2]


@pytest.mark.parametrize("length", [150, 320])
@pytest.mark.parametrize("what", ["pulse", "decay", "zeros", "line"])
def test_stimulation_spoils_no_channel(head, what, length):
    epochs = head[0].reshape(64, 30, 320).transpose(1, 0, 2)[..., :length] + 0.01 * noise(64, 1)
    heights = 1e-2 * noise(64, 1, seed=1)
    if what in ("pulse", "decay"):
        epochs[..., 72:] += heights * np.exp(
            -np.arange(length - 72) / (3 if what == "decay" else 0.1)
        )
    else:
        line = np.linspace(epochs[..., 60], epochs[..., 100], 40, axis=-1)
        epochs[..., 60:100] = line if what == "line" else 0
    epochs[:, 9] *= 5
    assert judge(head, epochs).by_criterion["loud"] == judge(head, epochs).bads == [9]
