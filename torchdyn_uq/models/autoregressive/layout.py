"""How a long window of states and controls becomes the inputs and targets of a regression."""

import torch
from torch import Tensor

from ...data.gaps import interpolate_gaps
from ...data.trajectories import Trajectories, thin_to
from ...gp.encoding import Encoding
from ...support.errors import InputError
from ...support.factors import batched_eigh
from ...support.module import Float64Module


class WindowLayout(Float64Module, tag="window_layout"):
    """Windows become the inputs (problem, row, input) of one regression, or of one for each column.

    Args:
        encoding: the standardisation, the lags, and the coordinates whose level is taken out.
        control_lags: how many rows of the controls are read, the current one last.
        leads: how many rows are predicted at once.
        alone: each column is predicted from its own past.
        level_rows: the level that is taken out is the mean of this many last rows.
    """

    def __init__(self, encoding: Encoding, control_lags: int, leads: int, alone: bool, level_rows: int = 1) -> None:
        super().__init__()
        self.encoding = encoding
        self.control_lags = control_lags
        self.leads = leads
        self.alone = alone
        self.lags = encoding.lags
        self.level_rows = level_rows

    def split(self, rows: Tensor) -> Tensor:
        """(row, time, state) as (problem, row, value)."""
        return rows.permute(2, 0, 1) if self.alone else rows.flatten(1)[None]

    def merged(self, values: Tensor) -> Tensor:
        """The inverse of `split`, for `leads` rows."""
        return values.permute(1, 2, 0) if self.alone else values[0].unflatten(1, (self.leads, -1))

    def inputs(self, window: Tensor, controls: Tensor) -> tuple[Tensor, Tensor | None]:
        """The inputs of standardised windows (row, time, ·), and any level (row, 1, state) that was taken out."""
        relative = self.encoding.relative
        level = None if relative is None else relative * window[:, -self.level_rows :].mean(1, keepdim=True)
        x = self.split(window if level is None else window - level)
        if controls.shape[2]:
            x = torch.cat([x, controls.flatten(1).expand(len(x), -1, -1)], 2)
        return x, level

    def last_rows(self, data: Trajectories, most: int) -> Tensor:
        """Find the last rows of at most `most` windows that have few gaps."""
        span = max(self.lags, self.control_lags)
        rows = data.origins(span, self.leads, complete=False)
        if data.has_gaps:
            missing = torch.nn.functional.pad(data.states.isnan().double().mean(1).cumsum(0), (1, 0))
            share = (missing[rows + self.leads + 1] - missing[rows - span + 1]) / (span + self.leads)
            usual = float(missing[-1]) / len(data)
            rows = rows[(share <= max(0.2, 1.2 * usual)) & (missing[rows + 2] - missing[rows + 1] <= usual)]
        if len(rows) < 5:
            raise InputError(f"Too few rows: {len(data)} give {len(rows)} window(s) of {span + self.leads}.")
        return thin_to(rows, most)

    def levels(self, data: Trajectories, most: int) -> Tensor:
        """Return the (row, state) newest values of the windows of `pairs`, in the user's units."""
        return interpolate_gaps(data).states[self.last_rows(data, most)]

    def pairs(self, data: Trajectories, most: int) -> tuple[Tensor, Tensor]:
        """The inputs and targets of at most `most` windows. Small gaps in them are interpolated."""
        rows = self.last_rows(data, most)
        states = self.encoding.standard(interpolate_gaps(data).states).nan_to_num()

        def around(values: Tensor, first: int, stop: int) -> Tensor:
            """Copying each stretch whole is several times quicker than picking its rows."""
            stretches = values.contiguous().unfold(0, stop - first, 1).mT
            return stretches.index_select(0, rows + first)

        controls = around(self.encoding.standard_controls(data.controls), 1 - self.control_lags, 1)
        x, level = self.inputs(around(states, 1 - self.lags, 1), controls)
        ahead = around(states, 1, self.leads + 1)
        return x, self.split(ahead if level is None else ahead - level)

    def ages(self, data: Trajectories) -> tuple[Tensor, Tensor]:
        """(input,) how many rows old each input is, and whether it is a control."""
        device = data.states.device
        width = 1 if self.alone else data.states.shape[1]
        own = torch.arange(self.lags, device=device).flip(0).repeat_interleave(width)
        driving = torch.arange(self.control_lags, device=device).flip(0).repeat_interleave(data.controls.shape[1])
        return torch.cat([own, driving]), torch.arange(len(own) + len(driving), device=device) >= len(own)


def principal_directions(x: Tensor, emphasis: Tensor, size: int) -> Tensor:
    """(problem, input, component) to the leading components of inputs that are weighted by `emphasis`, (input,)."""
    weighted = thin_to(x.transpose(0, 1), 1000).transpose(0, 1) * emphasis
    weighted = weighted - weighted.mean(1, keepdim=True)
    directions: Tensor = batched_eigh(weighted.mT @ weighted)[1].flip(2)[..., :size]
    return emphasis[:, None] * directions
