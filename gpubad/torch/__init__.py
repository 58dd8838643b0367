"""gpubad inside PyTorch: a repairing module, a caching dataset and a collate function."""

from gpubad._common.errors import require
from gpubad._common.public import publish

require("torch", "torch", "gpubad.torch")

from gpubad.torch._dataset import BadChannelDataset, collate  # noqa: E402
from gpubad.torch._module import BadChannelRepair  # noqa: E402

__all__ = ["BadChannelDataset", "BadChannelRepair", "collate"]

publish(globals())
