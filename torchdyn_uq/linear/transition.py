"""The linear-Gaussian transition, and Lemma 2."""

from typing import Any

import torch
from torch import Tensor

from ..core.readout import Readout
from ..core.transition import Transition
from ..data.trajectories import to_real
from ..support.random import RandomSource
from .lifts import Lift


class LinearTransition(Transition, tag="linear"):
    """z' = z @ matrix + control @ gain + offset + ε @ root, in real latent coordinates, by rows.

    Args:
        encoder: (lifted, rank) from the lifted window, as real columns, to the leading coordinates of z.
        matrix, gain, offset, root: (latent, latent), (control, latent), (latent,) and (noise, latent).
        details: what the fitted model reports, such as its eigenvalues.
    """

    linear = True
    gaussian = True
    windowed = False
    encoder: Tensor
    matrix: Tensor
    gain: Tensor
    offset: Tensor
    root: Tensor

    def __init__(
        self,
        lift: Lift,
        encoder: Tensor,
        matrix: Tensor,
        gain: Tensor,
        offset: Tensor,
        root: Tensor,
        readout: Readout,
        details: Any = None,
    ) -> None:
        super().__init__()
        self.lift = lift
        self.lags = lift.lags
        self.readout = readout
        self.details = details
        self.hold(encoder=encoder, matrix=matrix, gain=gain, offset=offset, root=root)

    def locate(self, past: Tensor, controls: Tensor) -> tuple[Tensor, Tensor | None]:
        reduced = to_real(self.lift(past[:, -self.lags :])) @ self.encoder
        return torch.nn.functional.pad(reduced, (0, self.matrix.shape[-1] - reduced.shape[1])), None

    def step(self, state: Tensor, control: Tensor, rng: RandomSource | None, **own: Any) -> Tensor:
        ahead = state @ self.matrix + control @ self.gain + self.offset
        return ahead if rng is None else ahead + rng.innovation((len(state), len(self.root))) @ self.root

    def output(self, state: Tensor, rng: RandomSource | None = None, **own: Any) -> Tensor:
        return state

    def moments(self, state: Tensor, controls: Tensor) -> tuple[Tensor, Tensor] | None:
        """Lemma 2. The variance is summed term by term in the output space, so it is never negative."""
        means = []
        terms = []
        term = self.root
        for control in controls.unbind(1):
            state = self.step(state, control, None)
            means.append(state)
            terms.append(term)
            term = term @ self.matrix
        variance = Readout(self.readout.matrix).variance(torch.stack(terms)).cumsum(0)
        variance = variance if self.readout.noise is None else variance + self.readout.noise.square()
        return torch.stack(means, 1), variance.nan_to_num(torch.inf, torch.inf).sqrt()

    def describe(self) -> dict[str, object]:
        return {"lags": self.lags, **({} if self.details is None else self.details.describe())}
