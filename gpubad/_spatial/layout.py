"""The channels of a recording, as clustering and repair see them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpubad._spatial.clustering import cluster_bads
from gpubad._spatial.geometry import head_numbers, is_placed


@dataclass(frozen=True, eq=False)
class Layout:
    names: list[str]
    types: np.ndarray
    positions: np.ndarray
    #: Rows that were not examined or carry no brain signal: never neighbours, never repaired.
    outside: Sequence[int] = ()

    @property
    def kinds(self) -> np.ndarray:
        """Channels of one kind may be compared and predict each other: one type, on one head."""
        scalp = (self.types == "eeg") & ~np.isin(range(len(self.names)), self.outside)
        heads = head_numbers(np.where(scalp[:, None], self.positions, np.nan)) * scalp
        each = zip(self.types.tolist(), heads.tolist(), strict=True)
        return np.array([f"{own}, head {n + 1}" if n else str(own) for own, n in each])

    def cluster(
        self, bads: Sequence[int], absent: Sequence[int] = (), labels: Any = None, **options: Any
    ) -> dict[str, Any] | None:
        """The clustering dict once `absent` rows are gone, or None without positions.

        Channels appear in it by name, or by row if they have no names.
        """
        positions = self.positions.copy()
        positions[list(self.outside)] = np.nan
        if is_placed(positions).sum() < 2:
            return None
        if labels is None:
            rows = list(range(len(self.names)))
            labels = rows if self.names == list(map(str, rows)) else self.names
        gone = {*self.outside, *absent}
        positions[list(absent)] = np.nan
        present = [row for row in bads if row not in gone]
        return cluster_bads(positions, labels, present, kinds=self.kinds, **options)
