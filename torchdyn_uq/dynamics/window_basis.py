"""The features of a long window of states and controls: itself, its principal components, and a kernel on those."""

from typing import Any

import torch
from torch import Tensor

from ..data.gaps import interpolated
from ..data.trajectories import Trajectories, evenly
from ..gp.kernels import Correlation
from ..gp.vector_field import whitening_of
from ..support.errors import InputError
from ..support.module import Float64Module
from .encoding import Encoding


class WindowBasis(Float64Module, tag="window_basis"):
    """Windows become the inputs (problem, row, input) of one regression, or of one for each column.

    Args:
        encoding: the standardisation, the lags, and the coordinates whose level is taken out.
        control_lags: how many rows of the controls are read, the current one last.
        leads: how many rows are predicted at once.
        alone: each column is predicted from its own past.
        level_rows: the level that is taken out is the mean of this many last rows.
        compression: (problem, input, component) to the linear features; None for the inputs themselves.
        projection: (problem, input, component) to the places between which distances are measured; or None.
        centres, whitening: (problem, centre, component) and (problem, centre, centre), of a sparse GP there; or None.
    """

    compression: Tensor | None
    projection: Tensor | None
    centres: Tensor | None
    whitening: Tensor | None

    def __init__(
        self,
        encoding: Encoding,
        control_lags: int,
        leads: int,
        alone: bool,
        level_rows: int = 1,
        compression: Tensor | None = None,
        projection: Tensor | None = None,
        centres: Tensor | None = None,
        whitening: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.encoding = encoding
        self.control_lags = control_lags
        self.leads = leads
        self.alone = alone
        self.lags = encoding.lags
        self.level_rows = level_rows
        self.hold(compression=compression, projection=projection, centres=centres, whitening=whitening)
        self.kernel = None
        if centres is not None:
            self.kernel = Correlation("matern52", None).to(centres.device).requires_grad_(False)

    def changed(self, **settings: Any) -> "WindowBasis":
        """The same basis but for these settings."""
        return WindowBasis(**{**self.saved_settings(), **settings})

    def split(self, rows: Tensor) -> Tensor:
        """(row, time, state) as (problem, row, value)."""
        return rows.permute(2, 0, 1) if self.alone else rows.flatten(1)[None]

    def merged(self, values: Tensor) -> Tensor:
        """The inverse of `split`, for `leads` rows."""
        return values.permute(1, 2, 0) if self.alone else values[0].unflatten(1, (self.leads, -1))

    def inputs(self, window: Tensor, controls: Tensor) -> tuple[Tensor, Tensor | float]:
        """The inputs of standardised windows (row, time, ·), and the level (row, 1, state) that was taken out."""
        relative = self.encoding.relative
        level = 0.0 if relative is None else relative * window[:, -self.level_rows :].mean(1, keepdim=True)
        x = self.split(window if relative is None else window - level)
        return torch.cat([x, controls.flatten(1).expand(len(x), -1, -1)], 2) if controls.numel() else x, level

    def raw_features(self, x: Tensor) -> Tensor:
        """A constant, the linear features, and the correlations with the centres."""
        linear = torch.nn.functional.pad(x if self.compression is None else x @ self.compression, (1, 0), value=1.0)
        if self.kernel is None or self.centres is None or self.projection is None:
            return linear
        pairs = zip(x @ self.projection, self.centres, strict=True)
        return torch.cat([linear, torch.stack([self.kernel.forward(*pair) for pair in pairs])], 2)

    def features(self, x: Tensor) -> Tensor:
        """The features in which the kernel's weights are independent."""
        raw = self.raw_features(x)
        if self.whitening is None:
            return raw
        size = self.whitening.shape[1]
        return torch.cat([raw[..., :-size], raw[..., -size:] @ self.whitening], 2)

    def coefficients(self, weights: Tensor) -> Tensor:
        """Weights (problem, feature, any) of `features` as those of `raw_features`."""
        if self.whitening is None:
            return weights
        size = self.whitening.shape[1]
        return torch.cat([weights[:, :-size], self.whitening @ weights[:, -size:]], 1)

    def with_kernel(self, x: Tensor, size: int, reach: float) -> "WindowBasis":
        """With a sparse GP on `size` of the inputs, whose lengthscale is `reach` times the places' spread."""
        assert self.projection is not None
        spread = (x @ self.projection).var(1).sum(1).sqrt().clamp_min(1e-12)
        projection = self.projection / (reach * spread[:, None, None])
        centres = evenly(x.transpose(0, 1), size).transpose(0, 1) @ projection
        kernel = Correlation("matern52", None).to(x.device).requires_grad_(False)
        parts = [whitening_of(kernel.forward(own, own)) for own in centres]
        whitening = torch.stack([torch.nn.functional.pad(part, (0, len(part) - part.shape[1])) for part in parts])
        return self.changed(projection=projection, centres=centres, whitening=whitening)

    def regression(self, data: Trajectories, most: int) -> tuple[Tensor, Tensor]:
        """The inputs and targets of at most `most` windows. Small gaps in them are interpolated."""
        span = max(self.lags, self.control_lags)
        rows = data.origins(span, self.leads, complete=False)
        if data.has_gaps:
            missing = torch.nn.functional.pad(data.states.isnan().double().mean(1).cumsum(0), (1, 0))
            share = (missing[rows + self.leads + 1] - missing[rows - span + 1]) / (span + self.leads)
            usual = float(missing[-1]) / len(data)
            rows = rows[(share <= max(0.2, 1.2 * usual)) & (missing[rows + 2] - missing[rows + 1] <= usual)]
        if len(rows) < 5:
            raise InputError(f"Too few rows: {len(data)} give {len(rows)} window(s) of {span + self.leads}.")
        rows = evenly(rows, most)
        encoding = self.encoding
        states = encoding.standard(interpolated(data).states).nan_to_num()

        def around(values: Tensor, first: int, stop: int) -> Tensor:
            return values[rows[:, None] + torch.arange(first, stop, device=rows.device)]

        controls = around(encoding.standard_controls(data.controls), 1 - self.control_lags, 1)
        x, level = self.inputs(around(states, 1 - self.lags, 1), controls)
        return x, self.split(around(states, 1, self.leads + 1) - level)

    def ages(self, data: Trajectories) -> tuple[Tensor, Tensor]:
        """(input,) how many rows old each input is, and whether it is a control."""
        device = data.states.device
        width = 1 if self.alone else data.states.shape[1]
        own = torch.arange(self.lags, device=device).flip(0).repeat_interleave(width)
        driving = torch.arange(self.control_lags, device=device).flip(0).repeat_interleave(data.controls.shape[1])
        return torch.cat([own, driving]), torch.arange(len(own) + len(driving), device=device) >= len(own)


def principal_directions(x: Tensor, emphasis: Tensor, size: int) -> Tensor:
    """(problem, input, component) to the leading components of inputs that are weighted by `emphasis`, (input,)."""
    weighted = evenly(x.transpose(0, 1), 1000).transpose(0, 1) * emphasis
    weighted = weighted - weighted.mean(1, keepdim=True)
    directions: Tensor = torch.linalg.eigh(weighted.mT @ weighted).eigenvectors.flip(2)[..., :size]
    return emphasis[:, None] * directions
