"""A module that repairs the bad channels of a batch."""

from typing import Any

import numpy as np
import torch

from gpubad._backend import as_floats, backend_of, precision_of, to_numpy
from gpubad._common.checks import check_choice, check_positive
from gpubad._detect.batch import detect_batch
from gpubad._input.assemble import load_recording
from gpubad._input.description import Description
from gpubad._repair.weights import centred_positions, scalp_electrodes
from gpubad._spatial.splines import repair_matrices


class BadChannelRepair(torch.nn.Module):
    """Detects the bad channels of each item, then interpolates or zeroes them.

    Detection is not differentiated; gradients flow through the repair to the good channels. The
    module has no parameters and computes on its input's device, in at least float32 whatever
    autocast says.

    Parameters
    ----------
    sfreq : float
    mode : {"interpolate", "mask"}
        "interpolate" needs `positions` or standard `ch_names`, and zeroes a bad channel that
        has no position. It copies the mask to the host, where the splines are solved in float64.
    **options
        For `gpubad.detect_batch`.
    """

    def __init__(self, sfreq: float, *, mode: str = "interpolate", **options: Any) -> None:
        super().__init__()
        check_positive("sfreq", sfreq)
        check_choice("mode", mode, ("interpolate", "mask"))
        if (
            mode == "interpolate"
            and options.get("positions") is None
            and options.get("ch_names") is None
        ):
            raise ValueError(
                "Interpolation needs positions= or standard ch_names=; or use mode='mask'."
            )
        self.sfreq, self.mode, self.options = sfreq, mode, options
        self._geometry: tuple[np.ndarray, np.ndarray] | None = None

    def detect(self, x: torch.Tensor) -> torch.Tensor:
        """The bad channels of `x` (..., channels, samples), as a mask (..., channels)."""
        if x.ndim < 2:
            raise ValueError(f"Expected (batch, channels, samples), got shape {tuple(x.shape)}.")
        return detect_batch(x.reshape(-1, *x.shape[-2:]), self.sfreq, **self.options).reshape(
            x.shape[:-1]
        )

    def forward(self, x: torch.Tensor, mask: torch.Tensor | None = None) -> torch.Tensor:
        """`x` repaired. A `mask`, as from `BadChannelDataset`, takes the place of detection."""
        mask = self.detect(x) if mask is None else mask.to(x.device, torch.bool)
        if mask.shape != x.shape[:-1]:
            raise ValueError(
                f"mask must have shape {tuple(x.shape[:-1])}, got {tuple(mask.shape)}."
            )
        if self.mode == "mask":
            return x.masked_fill(mask[..., None], 0)
        positions, scalp = self._electrodes(x)
        bad = to_numpy(mask).reshape(-1, len(scalp))
        matrices = repair_matrices(positions, bad & scalp, ~bad & scalp).reshape(*mask.shape, -1)
        wide = as_floats(x)
        be = backend_of(wide, precision_of(wide))
        donors = wide.masked_fill((mask | be.asarray(~scalp))[..., None], 0)
        repaired = torch.where(mask[..., None], be.matmul(be.asarray(matrices), donors), wide)
        return repaired.to(x.dtype) if x.is_floating_point() else repaired

    def _electrodes(self, x: torch.Tensor) -> tuple[np.ndarray, np.ndarray]:
        if self._geometry is None or len(self._geometry[1]) != x.shape[-2]:
            said = Description.from_options(self.options | {"sfreq": self.sfreq})
            layout = load_recording(x.reshape(-1, *x.shape[-2:]), said, batch=True).layout()
            if scalp_electrodes(layout).sum() < 4:
                raise ValueError("Interpolation needs the positions of at least 4 EEG channels.")
            self._geometry = centred_positions(layout), scalp_electrodes(layout)
        return self._geometry

    def extra_repr(self) -> str:
        return f"sfreq={self.sfreq}, mode={self.mode!r}"
