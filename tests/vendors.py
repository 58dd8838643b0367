"""Files as devices write them, made and read without gpubad."""

import json
import struct

import edfio
import mne
import numpy as np
from support import TEN_TWENTY, quietly, sim

import gpubad
from gpubad._cli import main

MARK = "~gpubad_"


def repair(source, out, *flags):
    """The record of `gpubad repair`."""
    assert main(["repair", str(source), "--out", str(out), *map(str, flags)]) == 0
    return json.loads(out.with_name(out.name.split(".")[0] + ".json").read_text())


def read(path, **options):
    with quietly():
        return mne.io.read_raw(path, preload=True, **options)


def events(raw):
    """The sample and the text of every annotation but a repair's `marks`, by MNE."""
    if all(MARK in text for text in raw.annotations.description):
        return []
    found, names = mne.events_from_annotations(raw, event_id=None, regexp=f"(?s)(?!.*{MARK})")
    texts = {code: str(text) for text, code in names.items()}
    return sorted((int(at - raw.first_samp), texts[code]) for at, _, code in found)


def marks(raw):
    """A repair's annotations: (what, channel, first sample, last sample), in any format."""
    found, sfreq = set(), raw.info["sfreq"]
    for own in (own for own in raw.annotations if MARK in own["description"]):
        what, _, name = own["description"].partition(MARK)[2].partition(" ")
        times = own["onset"] - raw.first_time + np.array([0, own["duration"]])
        span = np.round(times * sfreq).astype(int).tolist()
        found |= {(what, channel, *span) for channel in own.get("ch_names") or [name]}
    return sorted(found)


def scalp(sfreq=200, seconds=21):
    """Healthy microvolts at the sites of `TEN_TWENTY`."""
    s = sim(64, sfreq, seconds)
    sites = gpubad.detect(s.data[:19], sfreq, ch_names=TEN_TWENTY, method="basic").positions
    unit = lambda points: points / np.linalg.norm(points, axis=1, keepdims=True)  # noqa: E731
    closeness = unit(sites - [0, 0.015, 0.04]) @ unit(s.positions).T
    weights = np.exp(25 * closeness)
    return weights / weights.sum(axis=1, keepdims=True) @ s.data * 1e6


def write_edf(path, signals, notes=None, **options):
    """`signals` are (label, unit, rate, values) and, if need be, more arguments for edfio."""
    kind = (edfio.Bdf, edfio.BdfSignal) if path.suffix == ".bdf" else (edfio.Edf, edfio.EdfSignal)
    made = [
        kind[1](
            np.asarray(values, float), rate, label=label, physical_dimension=unit, **dict(*more)
        )
        for label, unit, rate, values, *more in signals
    ]
    notes = notes and [edfio.EdfAnnotation(*note) for note in notes]
    with quietly():
        kind[0](made, annotations=notes, **options).write(path)
    return path


def eeg_signals(microvolts, rate=200, **more):
    return [
        (name, "uV", rate, own, more) for name, own in zip(TEN_TWENTY, microvolts, strict=False)
    ]


def read_edf(path):
    with quietly():
        return edfio.read_bdf(path) if path.suffix == ".bdf" else edfio.read_edf(path, False)


def pause(path, first, last, later=0.0):
    """Take these records out of an EDF+, and let the rest begin `later` seconds later still."""
    whole = path.read_bytes()
    start, count = int(whole[184:192]), int(whole[236:244])
    size = (len(whole) - start) // count
    records = [whole[start + n * size :][:size] for n in range(count)]
    for n in range(last, count) if later else ():
        old, new = (b"+%g\x14\x14" % at for at in (n, n + later))
        records[n] = records[n].replace(old, new, 1)[:size]
    count = str(count - last + first).encode().ljust(8)
    header = whole[:196] + b"D" + whole[197:236] + count + whole[244:start]
    path.write_bytes(header + b"".join(records[:first] + records[last:]))
    return path


def write_brainvision(path, microvolts, kind="INT_16", order="MULTIPLEXED", markers=(), step=0.1):
    """As Recorder does it: Windows line ends and code page, and a table of the amplifier."""
    names, steps = TEN_TWENTY[: len(microvolts)], np.broadcast_to(step, len(microvolts))
    stored = microvolts / steps[:, None]
    common = ["[Common Infos]", "Codepage=ANSI", "DataFile=samples.dat"]
    lines = ["Brain Vision Data Exchange Header File Version 1.0", "; made by a test", *common]
    lines += ["MarkerFile=marks.vmrk", f"DataFormat={'ASCII' if kind == 'ASCII' else 'BINARY'}"]
    lines += [f"DataOrientation={order}", f"NumberOfChannels={len(names)}"]
    lines += [f"DataPoints={stored.shape[1]}", "SamplingInterval=5000", ""]
    if kind == "ASCII":
        lines += ["[ASCII Infos]", "DecimalSymbol=,", "SkipLines=1", "SkipColumns=0", ""]
        rows = (" ".join(f"{own:.3f}" for own in row).replace(".", ",") for row in stored.T)
        path.with_name("samples.dat").write_text("\n".join([" ".join(names), *rows]) + "\n")
    else:
        lines += ["[Binary Infos]", f"BinaryFormat={kind}", ""]
        dtype = {"INT_16": "<i2", "INT_32": "<i4", "IEEE_FLOAT_32": "<f4"}[kind]
        stored = (stored if "FLOAT" in kind else np.rint(stored)).astype(dtype)
        path.with_name("samples.dat").write_bytes(stored.tobytes("C" if order[0] == "V" else "F"))
    lines += ["[Channel Infos]"]
    lines += [f"Ch{n + 1}={name},,{steps[n]:g},µV" for n, name in enumerate(names)]
    lines += ["", "[Comment]", "", "Channels", "--------"]
    lines += ["#     Name   Phys. Chn.  Resolution / Unit  Low Cutoff [s]  High Cutoff [Hz]  Notch"]
    lines += [
        f"{n + 1:<6}{name:<8}{n + 1:<8}0.1 µV   10   70   Off" for n, name in enumerate(names)
    ]
    path.write_bytes("\r\n".join([*lines, "", "Impedance: 5 kOhm", ""]).encode("cp1252"))
    marks = ["Brain Vision Data Exchange Marker File, Version 1.0", *common, "", "[Marker Infos]"]
    marks += ["Mk1=New Segment,,1,1,0,20200304050607250000"]
    marks += [f"Mk{number}={marker}" for number, marker in enumerate(markers, start=2)]
    path.with_name("marks.vmrk").write_bytes("\r\n".join([*marks, ""]).encode("cp1252"))
    return path


def write_xdf(path, *streams, date=None):
    """`streams` are (name, type, rate, labels, stamps, rows), and perhaps a clock offset."""

    def chunk(tag, content):
        return struct.pack("<BIH", 4, len(content) + 2, tag) + content

    def value(row):
        if isinstance(row, str):
            return struct.pack("<BB", 1, len(row.encode())) + row.encode()
        return np.asarray(row, "<f4").tobytes()

    dated = f"<datetime>{date}</datetime>" if date else ""
    out = b"XDF:" + chunk(1, f"<info><version>1.0</version>{dated}</info>".encode())
    for number, (name, kind, rate, labels, stamps, rows, *offset) in enumerate(streams, start=1):
        own, form = struct.pack("<I", number), "string" if isinstance(rows[0], str) else "float32"
        channels = "".join(
            f"<channel><label>{label}</label><unit>microvolts</unit></channel>" for label in labels
        )
        info = (
            f"<info><name>{name}</name><type>{kind}</type><channel_count>{len(labels)}"
            f"</channel_count><nominal_srate>{rate}</nominal_srate><channel_format>{form}"
            f"</channel_format><desc><channels>{channels}</channels></desc></info>"
        )
        samples = [
            struct.pack("<Bd", 8, at) + value(row) for at, row in zip(stamps, rows, strict=True)
        ]
        out += chunk(2, own + info.encode())
        out += chunk(3, own + struct.pack("<BI", 4, len(samples)) + b"".join(samples))
        out += b"".join(chunk(4, own + struct.pack("<dd", stamps[0], by)) for by in offset)
        out += chunk(6, own + b"<info><sample_count>0</sample_count></info>")
    path.write_bytes(out)
    return path


def _laid_out(size, fields):
    out = bytearray(size)
    for at, content in fields.items():
        out[at : at + len(content)] = content
    return bytes(out)


def write_gdf(path, rows, counts):
    """Version 1, with `counts` integers of each row in a record of one second."""
    n, records = len(rows), len(rows[0]) // counts[0]
    head = {0: b"GDF 1.25", 8: b"X X", 168: b"2020010112000000"}
    head |= {184: struct.pack("<q", 256 * (n + 1)), 236: struct.pack("<q3I", records, 1, 1, n)}
    out = _laid_out(256, head) + b"".join(name.encode().ljust(16) for name in TEN_TWENTY[:n])
    out += b" " * 80 * n + b"uV      " * n
    out += b"".join(
        struct.pack(f"<{kind}", end) * n
        for kind, end in zip("ddqq", [-400, 400, -4000, 4000], strict=True)
    )
    out += b" " * 80 * n + struct.pack(f"<{2 * n}i", *counts, *[3] * n) + bytes(32 * n)
    table = np.hstack([np.reshape(row, (records, -1)) for row in rows]).astype("<i2")
    path.write_bytes(out + table.tobytes() + bytes([1]) + bytes(7))
    return path


def write_neuroscan(path, rows, chunk):
    """With `chunk` samples of one channel in a row."""
    n, total = rows.shape
    head = {225: b"01/02/20\0\00012:00:00", 370: struct.pack("<H", n), 376: struct.pack("<H", 200)}
    head |= {864: struct.pack("<i", total), 886: struct.pack("<i", 900 + 75 * n + 2 * n * total)}
    out = _laid_out(900, head | {894: struct.pack("<i", 2 * chunk)})
    for row, name in enumerate(TEN_TWENTY[:n]):
        place = struct.pack("<2f", 10 + row, 10 + row * row % 7)
        gains = {59: struct.pack("<f", 20.48), 71: struct.pack("<f", 1)}
        out += _laid_out(75, {0: name.encode(), 19: place} | gains)
    table = rows.reshape(n, -1, chunk).swapaxes(0, 1).astype("<i2")
    path.write_bytes(out + table.tobytes() + struct.pack("<Bll", 2, 0, 0))
    return path


def write_neuroelectrics(path, rows):
    n, total = rows.shape
    montage = "".join(f"<c>{name}</c>" for name in TEN_TWENTY[:n])
    header = (
        "<n><NumberOfChannelsOfAccelerometer>3</NumberOfChannelsOfAccelerometer>"
        f"<NEDFversion>1.4</NEDFversion><EEGSettings><TotalNumberOfChannels>{n}"
        f"</TotalNumberOfChannels><EEGSamplingRate>200</EEGSamplingRate><EEGMontage>{montage}"
        f"</EEGMontage><NumberOfRecordsOfEEG>{total}</NumberOfRecordsOfEEG></EEGSettings></n>"
    )
    samples = rows.T.astype(">i4", order="C").view(np.uint8).reshape(total, n, 4)[..., 1:]
    table = np.hstack([samples.reshape(total, -1), np.zeros((total, 4), np.uint8)])
    chunks = (bytes(6) + table[first : first + 5].tobytes() for first in range(0, total, 5))
    path.write_bytes(header.encode().ljust(10240, b"\0") + b"".join(chunks))
    return path


def write_nihon_kohden(path, rows, tenths):
    """In blocks of so many tenths of a second, at 200 Hz."""
    n, version, body, addresses = len(rows), b"EEG-1100A V01.00", b"", {}
    for number, part in enumerate(np.split(rows, 20 * np.cumsum(tenths)[:-1], axis=1)):
        addresses[1024 + 18 + 20 * number] = struct.pack("<I", 6200 + len(body))
        head = {26: struct.pack("<HI", 200, tenths[number]), 38: bytes([n])}
        body += _laid_out(39 + 10 * n, head | {39 + 10 * row: bytes([row]) for row in range(n)})
        body += (np.vstack([part, part[:1] * 0]).T + 32768).astype("<u2").tobytes()
    head = {0: version, 129: version, 145: struct.pack("<BI", 1, 1024), 6142: b"\1"}
    path.write_bytes(_laid_out(6200, head | addresses | {1041: bytes([len(tenths)])}) + body)
    return path


def write_blackrock(path, rows, firsts):
    """In packets of equal length that begin at the samples `firsts`."""
    n, parts = len(rows), np.split(rows, len(firsts), axis=1)
    head = {0: b"NEURALCD\2\3" + struct.pack("<I", 314 + 66 * n)}
    head[286] = struct.pack("<2I8HI", 150, 30000, 2020, 1, 3, 1, 12, 0, 0, 0, n)
    out = _laid_out(314, head)
    for row, name in enumerate(TEN_TWENTY[:n]):
        fields = (b"CC", row + 1, name.encode(), 1, 1, -32764, 32764, -8191, 8191, b"uV")
        out += struct.pack("<2sH16sBB4h16s", *fields) + struct.pack(
            "<IIHIIH", 300, 1, 1, 70000, 1, 1
        )
    for first, part in zip(firsts, parts, strict=True):
        out += struct.pack("<BII", 1, first * 150, part.shape[1]) + part.T.astype("<i2").tobytes()
    path.write_bytes(out)
    return path
