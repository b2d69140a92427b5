"""The posterior of a linear system, and the transition in which each chain follows its own draw of it."""

import torch
from torch import Tensor

from ...core.drawn_map import DrawnMap
from ...core.markov import sample_states
from ...core.process import Chains, Origin
from ...core.readout import Readout
from ...data.trajectories import to_complex, to_real
from ...inference import kalman
from ...linear.svd import real_matrix
from ...support.checks import require_memory
from ...support.factors import eigenvalues_of
from ...support.module import Float64Module
from ...support.random import RandomSource
from .conjugate import MNIW, weak_prior
from .lifts import Lift
from .process import LiftedProcess, LinearMap
from .sites import Regression

#: Rejection gives up on stability below this posterior probability, or with fewer than this share of a pool's draws.
LEAST_STABLE = 0.005
LEAST_STABLE_DRAWS = 0.05


def spectral_radius(weights: Tensor) -> Tensor:
    """(draw,) for weights (draw, regressor, rank) whose leading rows are Aᵀ."""
    return eigenvalues_of(weights[:, : weights.shape[2]]).abs().amax(1)


class SystemPosterior(Float64Module, tag="system_posterior"):
    """The regression next = [current, control, 1] @ W + ε @ N, with its exact posterior or a pool of draws.

    Args:
        x, y: (pair, regressor) and (pair, rank), as real columns.
        linked: (pair − 1,) whether each pair follows on from the one before.
        mean, precision_root, scale_root, df: the parts of an `MNIW`, as real columns; or None.
        weights, roots, noises: the pool of W, N and measurement noise; or None.
        notes: for the summary.
        shift: (rank,) as real columns, what was taken from the states in `x` and `y`; or None.
        others: the pool's draws of any other sites.
        rows: (pair,) see `Regression`; or None to count the pairs.
    """

    x: Tensor
    y: Tensor
    linked: Tensor
    mean: Tensor | None
    weights: Tensor | None
    roots: Tensor | None
    noises: Tensor | None
    shift: Tensor | None
    rows: Tensor | None

    def __init__(
        self,
        x: Tensor,
        y: Tensor,
        linked: Tensor,
        is_complex: bool,
        mean: Tensor | None = None,
        precision_root: Tensor | None = None,
        scale_root: Tensor | None = None,
        df: float = 0.0,
        weights: Tensor | None = None,
        roots: Tensor | None = None,
        noises: Tensor | None = None,
        notes: dict[str, object] | None = None,
        shift: Tensor | None = None,
        others: dict[str, Tensor] | None = None,
        rows: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.others = others or {}
        self.is_complex = is_complex
        self.df = df
        self.notes = notes or {}
        self.hold(x=x, y=y, linked=linked, mean=mean, precision_root=precision_root, scale_root=scale_root)
        self.hold(weights=weights, roots=roots, noises=noises, shift=shift, rows=rows)

    def own(self, name: str) -> Tensor:
        """A stored array, complex if the data was."""
        values: Tensor = getattr(self, name)
        return to_complex(values) if self.is_complex else values

    def regression(self) -> Regression:
        """Return the pairs as the Pyro model takes them."""
        x = self.own("x")
        y = self.own("y")
        rows = torch.arange(len(y), device=y.device) if self.rows is None else self.rows
        return Regression(x[:, : y.shape[1]], x[:, y.shape[1] :], y, self.linked, weak_prior(x, y), self.shift, rows)

    def shifted(self, weights: Tensor, sign: int) -> Tensor:
        """Weights (draw, regressor, rank) with their intercept for the states as given; with sign −1, the inverse."""
        if self.shift is None:
            return weights
        centre = self.own("shift")
        moved = weights[:, -1] + sign * (centre - centre @ weights[:, : len(centre)])
        return torch.cat([weights[:, :-1], moved[:, None]], 1)

    def use_exact(self, posterior: MNIW) -> None:
        """Draw from this from now on."""
        self.mean = to_real(posterior.mean).contiguous()
        self.df = posterior.df
        self.precision_root = to_real(posterior.precision_root)
        self.scale_root = to_real(posterior.scale_root)

    def use_pool(self, weights: Tensor, roots: Tensor, noises: Tensor | None, others: dict[str, Tensor]) -> None:
        """Draw from these from now on."""
        self.others = others
        self.weights = to_real(weights)
        self.roots = to_real(roots)
        self.noises = noises
        self.mean = self.weights.mean(0)

    def sample(self, n: int, rng: RandomSource) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """W, N, and the sites beside them, such as "noise". A pool is drawn without replacement until it runs out."""
        size = self.x.shape[1] * self.y.shape[1]
        require_memory(8 * n * size, f"Drawing {n:,} operators", "Draw fewer, or lower the rank.", self.x.device)
        if self.weights is None:
            exact = MNIW(self.own("mean"), self.own("precision_root"), self.own("scale_root"), self.df)
            return *exact.sample(n, rng), {}
        index = rng.permutation(len(self.weights)).repeat(-(-n // len(self.weights)))[:n]
        return (
            self.own("weights")[index],
            self.own("roots")[index],
            {name: x.to(index.device)[index] for name, x in self.sites().items()},
        )

    def sites(self) -> dict[str, Tensor]:
        """The pool's draws of all but W and N."""
        return self.others if self.noises is None else {**self.others, "noise": self.noises}

    def keep_stable(self, wanted: int, seed: int) -> bool:
        """Condition on a spectral radius below 1, by rejection. Say whether enough draws are stable for that."""
        rng = RandomSource(seed, self.x.device)
        is_pool = self.weights is not None
        batch = wanted if self.weights is None else len(self.weights)
        kept = []
        found = tried = 0
        while not tried or (found < wanted and not is_pool):
            weights, roots, others = self.sample(batch, rng)
            stable = spectral_radius(weights) < 1
            kept.append((weights[stable], roots[stable], {name: x[stable] for name, x in others.items()}))
            found += int(stable.sum())
            tried += batch
            if (is_pool or tried >= 1000) and found < max(2, (LEAST_STABLE_DRAWS if is_pool else LEAST_STABLE) * tried):
                return False
        others = kept[0][2]
        noises = None if self.noises is None else others.pop("noise")
        self.use_pool(torch.cat([part[0] for part in kept]), torch.cat([part[1] for part in kept]), noises, others)
        self.notes["probability of stability before conditioning"] = found / tried
        return True


class PosteriorTransition(LiftedProcess, tag="bayesian_linear"):
    """z' = A z + B u + N(0, Σ), where each chain draws (A, B, Σ) once. The plug-in path has the posterior mean.

    With measurement noise, the origin is filtered at the posterior mean.

    Args:
        encoder: (lifted, rank), as real columns; or None at full rank.
        controls: how many there are. A further regressor is the intercept's.
    """

    def __init__(
        self, lift: Lift, encoder: Tensor | None, posterior: SystemPosterior, readout: Readout, controls: int
    ) -> None:
        super().__init__()
        self.lift = lift
        self.lags = lift.lags
        self.posterior = posterior
        self.readout = readout
        self.controls = controls
        self.memory = 0 if posterior.noises is None else 100
        self.hold(encoder=encoder)

    def _map(self, weights: Tensor) -> LinearMap:
        """For weights (draw, regressor, rank). The controls and the intercept's 1 are real."""
        rank = weights.shape[2]
        gain = to_real(weights[:, rank : rank + self.controls])
        offset = to_real(weights[:, rank + self.controls :].sum(1, keepdim=True))
        return LinearMap(real_matrix(weights[:, :rank]), gain, offset, self.readout)

    def mean_dynamics(self) -> DrawnMap:
        return self._map(self.posterior.own("mean")[None])

    def posterior_dynamics(self, draws: int, rng: RandomSource) -> DrawnMap:
        return self._map(self.posterior.sample(draws, rng)[0])

    def filter_history(self, past: Tensor, controls: Tensor) -> Origin:
        posterior = self.posterior
        if posterior.noises is None or posterior.roots is None:
            return Origin(self.encode(past[:, -self.lags :]))
        measurement = posterior.noises.square().mean(0)
        process = (posterior.roots.mT @ posterior.roots).mean(0)
        y = self.encode(past.transpose(0, 1).flatten(0, 1)[:, None]).unflatten(0, (-1, len(past)))
        mean = self._map(posterior.own("mean")[None])
        drive = mean(torch.zeros_like(y), controls.roll(1, 1).transpose(0, 1))
        transitions = kalman.TransitionModel(mean.matrix[0].mT, drive[..., None], process)
        starts = (~y.isnan().any(2)).cumsum(0) <= 1
        belief = kalman.filter_all(*kalman.observed_directly(y[..., None], transitions, measurement, starts)).updated
        return Origin(belief.mean[-1, ..., 0], kalman.covariance_root(belief.covariance[-1]))

    def sample_chains(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource) -> Chains:
        """A chain's parameters are a root of its Σ, and the size of its measurement noise."""
        state = sample_states(origin, chains, rng)
        weights, roots, others = self.posterior.sample(len(state), rng)
        roots = real_matrix(roots) / (2**0.5 if roots.is_complex() else 1)
        return Chains(len(state), state, self._map(weights), (roots, others.get("noise")))

    def add_process_noise(self, chains: Chains, ahead: Tensor, control: Tensor, rng: RandomSource) -> Chains:
        roots, _ = chains.parameters
        return chains._replace(state=torch.baddbmm(ahead[:, None], rng.innovation(ahead.shape)[:, None], roots)[:, 0])

    def output_of(self, chains: Chains, rng: RandomSource | None) -> Tensor:
        state: Tensor = chains.state
        if rng is None or self.posterior.noises is None:
            return state
        return torch.addcmul(state, chains.parameters[1], rng.normal(state.shape))

    def describe(self) -> dict[str, object]:
        return {"lags": self.lags, "rank": self.posterior.own("y").shape[1], **self.posterior.notes}
