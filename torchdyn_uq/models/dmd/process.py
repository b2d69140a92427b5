"""The linear-Gaussian transition, and Lemma 2."""

from typing import Any

import torch
from torch import Tensor

from ...core.drawn_map import DrawnMap
from ...core.markov import MarkovProcess, apply_to_chains
from ...core.process import Chains, Origin
from ...core.readout import Readout
from ...data.trajectories import to_real
from ...support.random import RandomSource
from .lifts import Lift


class LinearMap(DrawnMap):
    """z' = z @ matrix + u @ gain + offset, and y = readout(z).

    Args:
        matrix, gain, offset: (draw, latent, latent), (draw, control, latent) and (draw, 1, latent).
    """

    matrix: Tensor
    gain: Tensor
    offset: Tensor

    def __init__(self, matrix: Tensor, gain: Tensor, offset: Tensor, readout: Readout) -> None:
        super().__init__(len(matrix), matrix.shape[2], observed=False)
        self.readout = readout
        self.register_buffer("matrix", matrix)
        self.register_buffer("gain", gain)
        self.register_buffer("offset", offset)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        ahead = x @ self.matrix + self.offset
        return ahead + u @ self.gain if u.shape[2] else ahead

    def observe(self, x: Tensor) -> Tensor:
        return self.readout(x)


class SnapshotMap(DrawnMap):
    """A map of the reduced state, with the snapshot as its state: y' = readout(f(encode(y))).

    Args:
        encoder: (column, rank) with orthonormal columns, or None for the identity.
    """

    encoder: Tensor | None

    def __init__(self, inner: DrawnMap, lift: Lift, encoder: Tensor | None, columns: int) -> None:
        super().__init__(inner.draws, columns, observed=True)
        self.inner = inner
        self.lift = lift
        self.register_buffer("encoder", encoder)

    def _encode(self, y: Tensor) -> Tensor:
        centred = y if self.lift.shift is None else y - self.lift.shift
        return centred if self.encoder is None else centred @ self.encoder

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        reduced = self._encode(x)
        latent = torch.nn.functional.pad(reduced, (0, self.inner.size - reduced.shape[2]))
        return self.inner.observe(self.inner(latent, u))

    def state_of(self, chains: Chains) -> Tensor:
        """The nearest snapshot to the one that is shown, among those that have the chains' reduced state."""
        reduced = self.inner.state_of(chains)
        shown = self.inner.observe(reduced)
        if self.encoder is None:
            return shown
        return shown + (reduced[:, : self.encoder.shape[1]] - self._encode(shown)) @ self.encoder.mT


class LiftedProcess(MarkovProcess):
    """A process that is linear in the coordinates lift(window) @ encoder."""

    linear = True
    lift: Lift
    encoder: Tensor | None

    def encode(self, window: Tensor) -> Tensor:
        """(origin, rank) the reduced state of windows (origin, lags, column)."""
        lifted = to_real(self.lift(window))
        return lifted if self.encoder is None else lifted @ self.encoder

    def sample_dynamics(self, draws: int, rng: RandomSource, example: Chains, controls: int) -> DrawnMap:
        drawn = self.posterior_dynamics(draws, rng)
        if self.lags > 1 or self.lift.dictionary is not None:
            return drawn
        encoder = self.encoder if self.encoder is not None and len(self.encoder) else None
        columns = drawn.size if self.readout.matrix is None else self.readout.matrix.shape[1]
        return SnapshotMap(drawn, self.lift, encoder, columns)


class LinearTransition(LiftedProcess, tag="linear"):
    """z' = z @ matrix + u @ gain + offset + ε @ root, in real latent coordinates, by rows (section 3 of the paper).

    The leading coordinates of z are the reduced state. The others only carry what `readout` shows.

    Args:
        encoder: (lifted, rank) from the lifted window, as real columns, to the reduced state.
        matrix, gain, offset, root: (latent, latent), (control, latent), (latent,) and (noise, latent).
        details: what the fitted model reports, such as its eigenvalues.
    """

    gaussian = True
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

    def filter_history(self, past: Tensor, controls: Tensor) -> Origin:
        """The further coordinates show the last snapshot, as nearly as they can."""
        reduced = self.encode(past[:, -self.lags :])
        assert self.readout.matrix is not None
        shown = self.readout.matrix[reduced.shape[1] :]
        last = past[:, -1].detach() if self.readout.offset is None else past[:, -1].detach() - self.readout.offset
        gram = shown @ shown.mT
        regular = gram + torch.diag(1e-14 * gram.diagonal() + 1e-300)
        further = torch.linalg.solve_ex(regular, last @ shown.mT, left=False).result.nan_to_num(0.0, 0.0, 0.0)
        return Origin(torch.cat([reduced, further], 1))

    def mean_dynamics(self) -> DrawnMap:
        return LinearMap(self.matrix[None], self.gain[None], self.offset[None, None], self.readout)

    def add_process_noise(self, chains: Chains, ahead: Tensor, control: Tensor, rng: RandomSource) -> Chains:
        return chains._replace(state=torch.addmm(ahead, rng.innovation((chains.size, len(self.root))), self.root))

    def marginals(self, origin: Origin, controls: Tensor) -> tuple[Tensor, Tensor] | None:
        """Lemma 2. The variance is summed term by term in the output space, so it is never negative."""
        dynamics = self.mean_dynamics()
        means = [origin.state]
        terms = [self.root]
        for control in controls.unbind(1):
            means.append(apply_to_chains(dynamics, means[-1], control))
            terms.append(terms[-1] @ self.matrix)
        variance = Readout(self.readout.matrix).variance(torch.stack(terms[:-1])).cumsum(0)
        variance = variance if self.readout.noise is None else variance + self.readout.noise.square()
        return torch.stack(means[1:], 1), variance.nan_to_num(torch.inf, torch.inf).sqrt()

    def describe(self) -> dict[str, object]:
        return {"lags": self.lags, **({} if self.details is None else self.details.describe())}
