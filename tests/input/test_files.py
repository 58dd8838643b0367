"""Reading files: MNE's formats, NumPy's, headset text, and positions."""

import sys

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import faulty, noise, quietly, recording, sim

import gpubad
from gpubad._input.files import open_file
from gpubad._input.text.positions import read_positions

NAMES = ["Fp1", "Fp2", "O1", "O2"]
SAMPLES = (noise(4, 300) * 30 + [[5000], [-70], [0], [12]]).round(2)


def table(header=None, before=(), row=lambda i, cells: cells, sep=",", end="\n"):
    lines = [*before, *([] if header == [] else [sep.join(header or NAMES)])]
    lines += [
        sep.join(row(i, [f"{value:.2f}" for value in column])) for i, column in enumerate(SAMPLES.T)
    ]
    return end.join(lines) + end


RATE = ["# Sample Rate = 250 Hz"]
TEXTS = {
    "plain": table(before=RATE),
    "tabs": table(before=RATE, sep="\t"),
    "spaces": table(before=RATE, sep="   "),
    "german": table(
        before=RATE, sep=";", row=lambda i, cells: [cell.replace(".", ",") for cell in cells]
    ),
    "quoted": table(before=RATE, row=lambda i, cells: [f'"{cell}"' for cell in cells]),
    "unicode minus": table(
        before=RATE, row=lambda i, cells: [cell.replace("-", "−") for cell in cells]
    ),
    "old mac": table(before=RATE, end="\r"),
    "trailing separator": table(before=RATE, end=",\r\n"),
    "title": table(before=["Session 12, eyes closed", "", "Sampling frequency (Hz): 250"]),
    "header in a comment": table(["% Fp1", *NAMES[1:]], RATE),
    "dashes row": table(["-"] * 4, [*RATE, ",".join(NAMES)]),
    "units row": table(["uV"] * 4, [*RATE, ",".join(NAMES)]),
    "seconds": table(
        ["", "Time (s)", *NAMES], row=lambda i, cells: [str(i), f"{i / 250:.3f}", *cells]
    ),
    "unix ms in packets": table(
        [*NAMES, "Timestamp"], row=lambda i, cells: [*cells, str(1557936053329 + i // 2 * 8)]
    ),
    "clock": table(
        ["TimeStamp", "Delta_TP9", *NAMES],
        row=lambda i, cells: [f"2024-01-02 10:00:{i / 250:06.3f}", "0.5", *cells],
    ),
    "emotiv": table(
        ["EEG.Counter", *NAMES, "CQ.Fp1"],
        ["title:a, start timestamp:1.5, sampling rate:eeg_250;mot_64, samples:300, version:2"],
        lambda i, cells: [str(i % 128), *cells, "4"],
    ),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("form", TEXTS)
def test_text_forms(tmp_path, form, encoding):
    (tmp_path / "a.csv").write_bytes(TEXTS[form].encode(encoding))
    got = open_file(tmp_path / "a.csv")
    assert (got.ch_names, got.sfreq) == (NAMES, 250)
    assert np.array_equal(got.samples, SAMPLES)


def test_text_without_a_header(tmp_path):
    (tmp_path / "a.txt").write_text(table([], row=lambda i, cells: [str(i % 256), *cells]))
    assert np.array_equal(open_file(tmp_path / "a.txt").samples, SAMPLES)
    with pytest.raises(ValueError, match="--sfreq"):
        gpubad.detect(tmp_path / "a.txt")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table(row=lambda i, cells: ["12 uV", *cells[1:]] if i == 7 else cells), "line 9.*'12 uV'"),
        (table(row=lambda i, cells: ["oops", *cells[1:]] if i == 0 else cells), "line 2.*'oops'"),
        (table()[:-14], "line 301.*truncated"),
        (table(row=lambda i, cells: [cell.replace(".", ",") for cell in cells]), "decimal"),
        (table(row=lambda i, cells: ['"5,012.30"' if i else '"1,5"', *cells[1:]]), "line 2"),
        (table(row=lambda i, cells: [f'"{5000 + i % 7:,}"', *cells[1:]]), "thousands"),
        ("hello\n", "no table"),
        (table(row=lambda i, cells: [f"({c[1:]})" if c[0] == "-" else c for c in cells]), "line 2"),
        (table(["n", *NAMES], row=lambda i, cells: [str(i), *cells]) + "Total,1,2,3,4", "Total"),
    ],
    ids=range(9),
)
def test_unclear_text_is_refused(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        open_file(tmp_path / "a.csv")


def test_openbci():
    got = open_file(recording("openbci8.txt"))
    assert np.array_equal(
        got.samples[:8],
        np.loadtxt(recording("openbci8.txt"), delimiter=",", skiprows=5, usecols=range(1, 9)).T,
    )
    result = gpubad.detect(recording("openbci8.txt"), method="tiered")
    assert result.sfreq == 250 and [
        row for row in range(len(result.ch_names)) if row not in result.left_out
    ] == list(range(8))


def test_numpy_files(tmp_path):
    s = faulty()
    np.save(tmp_path / "a.npy", s.data)
    np.savez(
        tmp_path / "a.npz", data=s.data, sfreq=s.sfreq, ch_names=s.ch_names, positions=s.positions
    )
    np.save(tmp_path / "pickle.npy", np.array([{}]), allow_pickle=True)
    assert gpubad.detect(tmp_path / "a.npy", s.sfreq).bads == s.bads
    result = gpubad.detect(tmp_path / "a.npz")
    assert result.bad_names == ["E4", "E10", "E18", "E27"] and result.clustering
    with pytest.raises(ValueError, match="plain arrays"):
        gpubad.detect(tmp_path / "pickle.npy", 100)


@pytest.mark.parametrize("name", ["a-epo.fif", "unconventional.fif", "a.set"])
def test_epoch_files(tmp_path, name):
    s = faulty()
    epochs = mne.make_fixed_length_epochs(s.to_raw(), 2, preload=True)
    with quietly():
        (epochs.export if name.endswith(".set") else epochs.save)(tmp_path / name)
    assert gpubad.detect(tmp_path / name).bads == gpubad.detect(epochs).bads == s.bads


def test_reader_options_reach_mne(tmp_path):
    faulty().to_raw().export(tmp_path / "a.edf")
    assert (
        "E4" not in gpubad.detect(tmp_path / "a.edf", reader_options={"exclude": ["E4"]}).ch_names
    )
    with pytest.raises(ValueError, match="no such option"):
        gpubad.detect(tmp_path / "a.edf", reader_options={"colour": 1})
    (tmp_path / "a.cnt").write_bytes(b"Version 3.0" + bytes(40))
    with pytest.raises(ValueError, match="data_format=int16"):
        gpubad.detect(tmp_path / "a.cnt")


def test_a_readers_missing_package_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "antio", None)
    (tmp_path / "a.cnt").write_bytes(b"RIFF" + bytes(999))
    with pytest.raises(ImportError, match="antio"):
        gpubad.detect(tmp_path / "a.cnt")


@pytest.mark.parametrize(
    ("name", "header", "line"),
    [
        ("a.csv", "name,x,y,z\n", "{0},{1},{2},{3}\n"),
        ("a.csv", "Positions\r\nZ (mm);Label;X (mm);Y (mm)\r\n", "{6};{0};{4};{5}\r\n"),
        ("a.tsv", "name\tx\ty\tz\timpedance\n", "{0}\t{1}\t{2}\t{3}\tn/a\n"),
        ("a.txt", "", "{0} {1} {2} {3}\n"),
        ("a.sfp", "", "{0} {1} {2} {3}\r\n"),
    ],
)
def test_position_files(tmp_path, name, header, line):
    s = sim()
    rows = [
        line.format(n.lower(), *p, *(str(v * 1000).replace(".", ",") for v in p))
        for n, p in zip(s.ch_names, s.positions, strict=True)
    ]
    (tmp_path / name).write_text(header + "".join(reversed(rows)), "utf-16", newline="")
    assert_allclose(
        gpubad.detect(
            s.data, 200, ch_names=s.ch_names, positions=tmp_path / name, method="basic"
        ).positions,
        s.positions,
        atol=1e-9,
    )


def test_montages():
    montage = mne.channels.make_standard_montage("biosemi32")
    expected = [
        channel["loc"][:3]
        for channel in mne.create_info(montage.ch_names, 200, "eeg").set_montage(montage)["chs"]
    ]
    for positions in (montage, "biosemi32"):
        assert_allclose(
            gpubad.detect(sim().data, 200, positions=positions, method="basic").positions,
            expected,
            atol=1e-9,
        )
    result = gpubad.detect(recording("eeglab_data.set"), positions=recording("eeglab_chan32.locs"))
    assert np.isfinite(result.positions).all()


@pytest.mark.parametrize(
    "encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"]
)
def test_few_accents_among_many_numbers(tmp_path, encoding):
    names = [*NAMES[:3], "Rückseite"]
    (tmp_path / "a.csv").write_text(table(names, ["# Müller, in µV", *RATE]), encoding)
    got = open_file(tmp_path / "a.csv")
    assert (got.ch_names, got.units) == (names, "µV")
    (tmp_path / "cap.csv").write_text("name,x,y,z\nRückseite,0,-9,1\nFp1,-3,8,1\n", encoding)
    assert list(read_positions(tmp_path / "cap.csv")) == ["Rückseite", "Fp1"]
    (tmp_path / "a.yaml").write_text("# réglages – €\nbad_channels:\n  enabled: no\n", encoding)
    assert not gpubad.load_settings(tmp_path / "a.yaml").enabled
