"""Standardised data, cut into short stretches that are filtered side by side."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...data.gaps import interpolate_gaps
from ...data.trajectories import Trajectories, thin_to
from ...gp.encoding import Encoding
from ...support.errors import InputError


@dataclass(frozen=True, eq=False)
class Segments:
    """Stretches of equal length, as the axes (length, segment)."""

    table: Tensor
    rows: Tensor
    y: Tensor
    controls: Tensor
    overlap: float

    @classmethod
    def of(cls, encoding: Encoding, data: Trajectories, before: int, length: int, most: int) -> "Segments":
        """Segments with `before` rows of their trajectory behind them, and about `most` rows in all at the most."""
        length = min(length, max(data.lengths) - before)
        stride = max(1, length // 2 if 2 * len(data) <= most else length)
        starts = data.origins(before + 1, max(1, length // 4), complete=False)
        if length < 2 or not len(starts := starts[(data.depths[starts] - before) % stride == 0]):
            raise InputError(f"Too few rows: a hidden state needs more than {len(data)}. Give more rows.")
        starts, leads = (
            thin_to(starts, max(1, most // length)),
            torch.arange(length, device=starts.device)[:, None],
        )
        rows = starts + leads.minimum(data.remaining[starts])
        controls = encoding.standard_controls(data.controls)
        y = encoding.standard(data.states[rows]).masked_fill((leads > data.remaining[starts])[..., None], torch.nan)
        table = torch.cat([encoding.standard(interpolate_gaps(data).states).nan_to_num(), controls], 1)
        return cls(table, rows, y, controls[rows], max(1.0, int((leads <= data.remaining[starts]).sum()) / len(data)))

    def __len__(self) -> int:
        return self.rows.shape[1]

    def select(self, which: Tensor) -> "Segments":
        """Select the segments with these numbers."""
        return replace(self, rows=self.rows[:, which], y=self.y[:, which], controls=self.controls[:, which])

    def apart(self, turn: int) -> "Segments":
        """If they overlap, every second one, so that they do not. Even and odd turns take different ones."""
        if self.overlap < 1.5 or len(self) < 8:
            return self
        return replace(self.select(torch.arange(turn % 2, len(self), 2, device=self.rows.device)), overlap=1.0)

    def windows(self, rows: Tensor, before: int) -> Tensor:
        """(row, before, output + control) what came just before some rows."""
        return self.table[rows[:, None] + torch.arange(-before, 0, device=rows.device)]
