"""A module that repairs the bad channels of a batch."""

from typing import Any

import numpy as np
import torch

from gpubad._backend import as_floats, backend_of, precision_of, to_numpy
from gpubad._common.checks import check_choice, check_positive
from gpubad._detect.batch import detect_batch
from gpubad._input.assemble import load_recording
from gpubad._input.description import Description
from gpubad._repair.weights import inverse_by_head, scalp_electrodes
from gpubad._spatial.splines import absent_splines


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
        has no position. The splines are solved in float64: on the device, or on the host for a
        device that has none.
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
        self._on_devices: dict[str, tuple[Any, Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return dict(super().__getstate__()) | {"_on_devices": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from another release may hold the montage in another form."""
        super().__setstate__(state | {"_geometry": None, "_on_devices": {}})

    # Traced, the detector would break into hundreds of graphs that gain nothing.
    @torch.compiler.disable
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
        return self._interpolated(x, mask)

    def _weights(self, x: torch.Tensor, mask: torch.Tensor) -> tuple[torch.Tensor, ...]:
        """For each item of (items, channels): rows, their weights, and who may be drawn on."""
        inverse, scalp = self._montage(x)
        home = backend_of(mask, "float32")
        be = backend_of(mask if home.has_float64() else None, "float64")
        if be.name != "torch":
            mask = to_numpy(mask)
        elif repr(be) not in self._on_devices:
            self._on_devices[repr(be)] = be.asarray(inverse), be.asarray(scalp)
        inverse, scalp = self._on_devices.get(repr(be), (inverse, scalp))
        found = (*absent_splines(be, inverse, mask & scalp, scalp), scalp)
        return tuple(part if be.name == "torch" else home.asarray(part) for part in found)

    @torch.compiler.disable
    def _interpolated(self, x: torch.Tensor, mask: torch.Tensor) -> torch.Tensor:
        wide, flat = as_floats(x).reshape(-1, *x.shape[-2:]), mask.reshape(-1, x.shape[-2])
        rows, weights, scalp = self._weights(x, flat)
        be = backend_of(wide, precision_of(wide))
        repaired = wide.clone(memory_format=torch.contiguous_format)
        if x.device.type == "cpu":  # rows alone, which elsewhere would wait for the device
            repaired[flat] = 0
        else:
            repaired.masked_fill_(flat[..., None], 0)
        # A channel that takes no part may hold NaN, which a weight of zero would spread.
        donors = repaired if self._montage(x)[1].all() else repaired.masked_fill(~scalp[:, None], 0)
        predicted = be.matmul(weights.to(wide.dtype), donors)
        first = torch.arange(len(rows), device=x.device)[:, None] * x.shape[-2]
        repaired.view(-1, x.shape[-1]).index_add_(
            0, (first + rows).ravel(), predicted.flatten(0, 1)
        )
        repaired = repaired.view(x.shape)
        return repaired.to(x.dtype) if x.is_floating_point() else repaired

    def _montage(self, x: torch.Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of its spline system, and which channels belong to it."""
        if self._geometry is None or len(self._geometry[1]) != x.shape[-2]:
            said = Description.from_options(self.options | {"sfreq": self.sfreq})
            layout = load_recording(x.reshape(-1, *x.shape[-2:]), said, batch=True).layout()
            if scalp_electrodes(layout).sum() < 4:
                raise ValueError("Interpolation needs the positions of at least 4 EEG channels.")
            self._geometry = inverse_by_head(layout), scalp_electrodes(layout)
            self._on_devices = {}
        return self._geometry

    def extra_repr(self) -> str:
        return f"sfreq={self.sfreq}, mode={self.mode!r}"
