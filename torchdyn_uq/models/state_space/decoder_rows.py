"""The sensors' rows as a decoder is fitted to them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...data.gaps import interpolate
from ...data.trajectories import Trajectories, moments, nonzero, thin_to
from ...flows.learning import Observations
from ...gp.encoding import Encoding
from ...inference.collapsed import Collapsed
from ...linear.svd import choose_rank, decompose

#: The fewest and the most principal components that stand for a row.
MODES = (8, 32)
#: A long record is stood for by this many stretches of it.
STRETCHES = 8
#: No sensor is taken to have less noise than this share of its standard deviation, when the sensors are scaled.
LEAST_NOISE = 0.1


def fill_standard_rows(y: Tensor) -> Tensor:
    """Standardised rows (..., time, column) with their gaps interpolated. A column that is never seen is zero."""
    return interpolate(torch.where(y.isnan().all(-2, keepdim=True), 0.0, y))[0] if y.isnan().any() else y


@dataclass(frozen=True, eq=False)
class Rows:
    """Standardised trajectories, end to end.

    Attributes:
        y, controls: (time, column) with NaN at gaps, and (time, control).
        starts: (time,) True on the first row of each trajectory.
    """

    y: Tensor
    controls: Tensor
    starts: Tensor

    @classmethod
    def of(cls, encoding: Encoding, data: Trajectories) -> "Rows":
        """Some data, standardised."""
        return cls(encoding.standard(data.states), encoding.standard_controls(data.controls), data.depths == 0)

    def __len__(self) -> int:
        return len(self.y)

    def stretches(self, most: int) -> Tensor:
        """The numbers of at most this many rows, in evenly spaced stretches."""
        numbers = torch.arange(len(self), device=self.y.device)
        if len(self) <= most:
            return numbers
        length = most // STRETCHES
        return thin_to(numbers.unfold(0, length, length), STRETCHES).flatten()

    def starts_among(self, numbers: Tensor) -> Tensor:
        """`starts` of some rows. A cut starts a trajectory too."""
        return self.starts[numbers] | (numbers - numbers.roll(1) != 1)

    def select(self, numbers: Tensor) -> "Rows":
        """Select the rows with these numbers."""
        return Rows(self.y[numbers], self.controls[numbers], self.starts_among(numbers))

    def observations(self, collapsed: Collapsed, numbers: Tensor) -> Observations:
        """The pseudo-observations of some rows, as a vector field is learned from them."""
        estimate, whitener = (part[numbers] for part in collapsed)
        return Observations(estimate, self.controls[numbers], self.starts_among(numbers), whitener)


def principal_modes(y: Tensor) -> Tensor:
    """(mode, column) the leading directions of complete, centred rows: those that stand above the noise."""
    svd = decompose(y, MODES[1], quiet=True)
    above_noise = choose_rank(svd.all_values, (len(y), y.shape[1]), "auto", 1e-9)
    return svd.right[: max(MODES[0], above_noise)]


def sensor_encoding(data: Trajectories) -> Encoding:
    """Columns are centred, and scaled so that their noise is alike. A field has one scale for each channel."""
    plain = Encoding.of(data)
    width = data.states.shape[1]
    centre, spread = moments(data.states)
    shape = data.layout.field_shape
    if shape is not None:
        channels = shape[-1] * (1 + data.layout.is_complex)
        scale = spread.view(-1, channels).square().mean(0).sqrt().repeat(width // channels)
    else:
        y = fill_standard_rows(plain.standard(thin_to(data.states, 1000)))
        basis = principal_modes(y)[: width // 2]
        scale = spread * (y - y @ basis.mT @ basis).std(0).clamp_min(LEAST_NOISE)
        scale = scale * (spread / nonzero(scale)).square().mean().sqrt()
    # A constant column gets a scale at which the decoder's errors do not show.
    scale = torch.where(spread > 0, scale, 1e-12 * nonzero(centre.abs()))
    return plain.changed(scale=torch.cat([scale, plain.scale[width:]]))
