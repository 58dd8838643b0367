"""Training on recordings from several caps."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import STANDARD, TEN_TWENTY, quietly, real_raw, sim

import gpubad

pytestmark = pytest.mark.usefixtures("torch")


@pytest.fixture(scope="module")
def full():
    return real_raw("S001R01.edf").crop(0, 12)


def test_chosen_channels_are_matched_by_site_and_what_is_lacking_is_filled(full):
    other = full.copy().pick(TEN_TWENTY[::-1]).drop_channels(["C3"]).set_montage(None)
    other.rename_channels(lambda name: f"EEG {name.upper().replace('T7', 'T3')}-REF")
    dataset = gpubad.torch.BadChannelDataset([other, full], channels=TEN_TWENTY)
    x, mask = gpubad.torch.collate([dataset[0], dataset[1]])
    wanted = full.copy().pick(TEN_TWENTY)
    assert np.argwhere(mask.numpy()).tolist() == [[0, 8]] and not x[0, 8].any()
    assert_allclose(x[1], wanted.get_data(), atol=1e-10)
    assert (x[0] == x[1]).all(dim=1).sum() == 18
    assert_allclose(dataset.positions, [own["loc"][:3] for own in wanted.info["chs"]], atol=1e-6)
    filled = gpubad.torch.BadChannelRepair(160, positions=dataset.positions)(x, mask)
    expected = gpubad.interpolate(wanted.get_data(), [8], positions=dataset.positions)
    assert_allclose(filled[0], expected, atol=1e-9)


def test_a_site_that_no_recording_has_gets_its_standard_position(full):
    dataset = gpubad.torch.BadChannelDataset([full], channels=["Cz", "P10", "Oz", "EMG"])
    site = mne.create_info(["P10"], 1, "eeg").set_montage(STANDARD)["chs"][0]["loc"][:3]
    assert_allclose(dataset.positions[1], site, atol=1e-6)
    assert np.isnan(dataset.positions[3]).all()
    assert dataset[0][1].tolist() == [False, True, False, True]


def test_caps_that_are_much_the_same_are_aligned(full):
    dataset = gpubad.torch.BadChannelDataset(
        [full.copy().drop_channels(["FC3"]), full], window_seconds=12
    )
    x, mask = gpubad.torch.collate([dataset[0], dataset[1]])
    assert (x[0] == x[1]).all(dim=1).tolist() == [True] * 63 + [False] and mask[0, 63]


class OnDemand:
    def __init__(self, *recordings):
        self.recordings = recordings

    def __len__(self):
        return len(self.recordings)

    def __getitem__(self, index):
        return self.recordings[index]


def test_what_cannot_share_a_batch_is_refused(full):
    dataset, small = gpubad.torch.BadChannelDataset, full.copy().pick(TEN_TWENTY)
    with quietly():
        slow = full.copy().resample(100)
    with pytest.raises(ValueError, match=r"100 Hz.*Resample"):
        dataset([full, slow], channels=TEN_TWENTY)
    with pytest.raises(ValueError, match=r"different caps. Pass channels="):
        dataset([full, small])
    with pytest.raises(ValueError, match=r"the first lacks.*Pass channels="):
        dataset(OnDemand(small, full))[1]
    with pytest.raises(ValueError, match=r"none of the channels.*ch_names="):
        dataset([sim().data], 200, channels=TEN_TWENTY)[0]
    with pytest.raises(ValueError, match="twice: T3, T7"):
        dataset([full], channels=["T3", "T7"])
    with pytest.raises(TypeError, match="list of names"):
        dataset([full], channels="Cz")
