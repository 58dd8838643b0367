"""Which channels of an export are electrodes, where they lie, and what their reference is."""

import numpy as np
import pytest
from support import TEN_TWENTY, noise, real_raw, recording, sim

import gpubad
from gpubad._input.assemble import load_recording
from gpubad._input.description import Description

EMOTIV = "AF3 F7 F3 FC5 T7 P7 O1 O2 P8 T8 FC6 F4 F8 AF4"
CAP = " ".join(TEN_TWENTY)
BANANA = "Fp1-F7 F7-T7 T7-P7 P7-O1 Fp1-F3 F3-C3 C3-P3 P3-O1 Fp2-F4 F4-C4 C4-P4 P4-O2"
BANANA = f"{BANANA} Fp2-F8 F8-T8 T8-P8 P8-O2 Fz-Cz Cz-Pz".split()


def numbered(stem, count, first=1):
    return " ".join(stem.format(number) for number in range(first, first + count))


def each(form, names):
    return " ".join(form.format(name) for name in names.split())


def words(text):
    return [word.replace("~", " ") for word in text.split()]


def load(names, data=None, **said):
    data = noise(len(names), 600) if data is None else data
    return load_recording(data, Description(sfreq=200, ch_names=names, **said))


@pytest.mark.parametrize(
    ("electrodes", "others", "placed"),
    [
        (EMOTIV, f"COUNTER INTERPOLATED RAW_CQ {each('CQ_{}', EMOTIV)} CQ_CMS CQ_DRL", True),
        (EMOTIV, each("{}_impedance", EMOTIV), True),
        (each("EEG~{}-LE", CAP), "EEG~CM-LE EEG~X1-LE EEG~X2-LE EEG~X3-LE", True),
        (CAP, "CM X3: ADC_Status ADC_Sequence", True),
        (CAP, numbered("BIP{}", 24), True),
        (CAP, numbered("Spare{}", 24), True),
        (each("EEG~{}-REF", CAP), numbered("EEG~{}-REF", 7, 26) + " IBI BURSTS SUPPR", True),
        (each("EEG~{}", CAP), "EEG~A2-A1 EEG~Effort-Ref POL~E POL~X1 POL~$A1 POL~DC01", True),
        ("F3-M2 F4-M1 C3-M2 C4-M1", "Thor Abdo Flow LAT RAT Snore E1-M2 E2-M1", True),
        ("C3A2 C4A1", "THOR~RES ABDO~RES POSITION LIGHT SOUND", True),
        ("F3:A2 C3:A2 O2:A1 C4:A1", "PLMl PLMr Sum~RIPs", True),
        ("TP9 AF7 AF8 TP10", numbered("Optics{}", 16), True),
        ("Ch1_Fp1 Ch2_Fp2 Ch3_C3 Ch4_C4", "Status~byte lead_off", True),
        (numbered("EEG-ch{}", 16), "sequence flags", False),
        (numbered("EEG~{}", 8), numbered("Quality~{}", 8) + " Validation", False),
        (numbered("ch{}", 2), "packet rssi charge", False),
        (numbered("E{}", 32) + " Cz", "DIN1 DIN2 TSYN", False),
        (numbered("A{}", 32) + " " + numbered("B{}", 32), "Rail Phase", False),
        (f"{numbered('LA{}', 8)} {numbered('RH{}', 8)} TP1 TP2 Sub1 Fz Cz", "OSAT PR", False),
        (f"{numbered('{}Z', 6)} {numbered('{}L', 8)} {numbered('{}R', 8)} 1LA", "Belt", False),
        ("LA1-2 LA2-3 LA3-4 LA4-5 A1-A2 A2-A3", "Sync", False),
        ("EEG(sec) EEG", "H.R. THOR~RES POSITION NEW~AIR", False),
        ("C4-M1", "Thor Abdo Light", True),
        ("left right front back", "", False),
    ],
    ids=range(24),
)
def test_only_the_electrodes_of_a_scheme_are_judged(electrodes, others, placed):
    electrodes, others = words(electrodes), words(others)
    got = load([*others[:1], *electrodes, *others[1:]])
    assert [got.ch_names[row] for row in got.left_out] == others
    if placed:
        assert np.isfinite(got.positions[got.groups()["eeg"]]).all()


def test_picks_and_positions_overrule_the_scheme():
    names = [*TEN_TWENTY, "Extra"]
    assert list(load(names).left_out) == [19]
    assert not load(names, picks=names).left_out
    assert not load(names, positions=sim(20).positions).left_out


def test_counters_and_flags_are_known_by_their_samples_and_dead_electrodes_are_not():
    s = sim(16)
    steps, data = np.arange(s.data.shape[1]), s.data * 1e6
    data[0], data[1], data[2] = steps % 256, (steps // 900) % 2, steps // 200
    data[3], data[4] = 0, np.where(steps // 700 % 2, 187500, -187500)
    data[5] = np.random.default_rng(0).integers(0, 2, len(steps))
    result = gpubad.detect(data, s.sfreq, ch_names=words(numbered("ch{}", 16)))
    assert list(result.left_out) == [0, 1, 2] and result.bads == [3, 4, 5]
    assert not load(TEN_TWENTY[:16], data).left_out


def test_a_common_second_site_is_the_reference_and_the_first_gives_the_position():
    raw = real_raw("S001R01.edf")
    data = raw.get_data(TEN_TWENTY) - raw.get_data("Pz")
    result = gpubad.detect(data, 160, ch_names=[f"EEG {site}-Pz" for site in TEN_TWENTY])
    plain = gpubad.detect(data, 160, ch_names=TEN_TWENTY, reference="Pz")
    assert result.left_out == plain.left_out == {14: "the recording reference"}
    assert np.array_equal(result.positions, plain.positions) and result.status == "ok"


@pytest.mark.parametrize("electrode", ["F7", "C4", "O1", "Fz"])
def test_a_bad_electrode_is_named_from_the_bipolar_channels_that_share_it(electrode):
    raw = real_raw("S001R01.edf")
    sites = dict(zip(TEN_TWENTY, raw.get_data(TEN_TWENTY), strict=True))

    def judged():
        data = [np.subtract(*(sites[site] for site in name.split("-"))) for name in BANANA]
        return gpubad.detect(np.array(data), 160, ch_names=BANANA)

    assert judged().bads == [] and judged().positions is None
    sites[electrode] += 2e-4 * noise(len(raw.times))
    result = judged()
    assert result.bad_names == [name for name in BANANA if electrode in name.split("-")]
    assert all(f"electrode {electrode} " in result.reasons[row][-1] for row in result.bads)


@pytest.mark.parametrize(
    ("name", "judged", "other"),
    [
        ("Subject01_1.edf", 19, "EEG A2-A1"),
        ("neonatal19.edf", 19, "EEG Effort-Ref"),
        ("sleep2.edf", 2, "Resp oro-nasal"),
        ("muse.csv", 4, "Right AUX"),
        ("biosemi32.edf", 32, "EXG3"),
        ("ecog.edf", 76, "EKGL"),
        ("seeg.edf", 88, "DC01"),
    ],
)
def test_real_files_need_no_flags(name, judged, other):
    got = load_recording(recording(f"other-systems/{name}"), Description())
    assert len(got.groups()["eeg"]) == judged and got.ch_names.index(other) in got.left_out
