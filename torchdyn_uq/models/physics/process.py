"""A fitted physical system as a process: its posterior, its filter and its chains."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...core.drawn_map import DrawnMap
from ...core.markov import MarkovProcess
from ...core.process import Chains, Conditioner, Origin, per_chain
from ...core.readout import Readout
from ...data.gaps import empty_stretches, interpolate
from ...data.trajectories import Layout, Trajectories, nonzero, thin_to
from ...inference import kalman
from ...support.errors import NumericalError
from ...support.random import RandomSource, derived_seed
from .gauss_newton import Fit, GaussNewton
from .problem import Guess, Problem
from .ridges import Bending
from .states import own_parameters, settle_states
from .system import Draw, System

#: A chain that gets this many times the states' scale from their centre has blown up.
BLOWN_UP = 1e8
#: How many rows of a history are read, and how many if a run has parameters of its own.
HISTORY = 200
OWN_HISTORY = 1000
LANDMARKS = 256
#: An update never cuts a record at a shorter gap than this.
LONGEST_GAP = 20
REFIT_DRAWS = 100


class PhysicsMap(DrawnMap):
    """The flow for some draws. A state is the system's, and then the values of its run's own parameters.

    Args:
        values, coefficients: (draw, 1, value) the shared parameters, and see `Draw`.
    """

    values: Tensor
    coefficients: Tensor | None

    def __init__(self, system: System, values: Tensor, coefficients: Tensor | None) -> None:
        size = system.states + len(system.per_run.labels())
        super().__init__(len(values), size, observed=system.observe is None and size == system.states)
        self.system = system
        self.register_buffer("values", values)
        self.register_buffer("coefficients", coefficients)

    def _split(self, x: Tensor) -> tuple[Tensor, Tensor, Draw]:
        states, own = x.tensor_split([self.system.states], 2)
        values = torch.cat([self.values.expand(*x.shape[:2], -1), own], 2) if own.shape[2] else self.values
        return states, own, Draw(values, self.coefficients)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        states, own, draw = self._split(x)
        return torch.cat([self.system.step(states, u, draw), own], 2)

    def vector_field(self, x: Tensor, u: Tensor) -> Tensor:
        states, own, draw = self._split(x)
        return torch.cat([self.system.dt * self.system.slope(states, u, draw), torch.zeros_like(own)], 2)

    def observe(self, x: Tensor) -> Tensor:
        states, _, draw = self._split(x)
        return self.system.sense(states, draw)


class PhysicsProcess(MarkovProcess, tag="physics"):
    """x' = flow(x, u) + N(0, diag `process`) and y = observe(x) + noise, with a posterior over the system's unknowns.

    Args:
        mean: the mode of the unknowns of a `Problem`, and then of the noise's z.
        samples, bends: (chain, draw, ·) draws of those, and what is added to their unknowns; see `Bending`.
        prior: (weight,) the variances of the GP's weights.
        process: (state,) see `Guess`.
        y, controls, lengths, whole: the rows that it was fitted to; see `Problem`.
        states: (time, state) the most probable states there.
        notes: for the summary.
    """

    inflatable = False  # draws that were moved apart would leave their ridges
    mean: Tensor
    samples: Tensor
    bends: Tensor
    prior: Tensor
    process: Tensor
    y: Tensor
    controls: Tensor
    states: Tensor

    def __init__(
        self,
        system: System,
        mean: Tensor,
        samples: Tensor,
        bends: Tensor,
        prior: Tensor,
        process: Tensor,
        y: Tensor,
        controls: Tensor,
        lengths: tuple[int, ...],
        whole: bool,
        states: Tensor,
        notes: dict[str, Any],
    ) -> None:
        super().__init__()
        self.system = system
        self.lengths = lengths
        self.whole = whole
        self.notes = notes
        self.memory = (OWN_HISTORY if system.per_run.size else HISTORY) - 1
        self.hold(mean=mean, samples=samples, bends=bends, prior=prior, process=process)
        self.hold(y=y, controls=controls, states=states)
        noise = samples.flatten(0, 1)[:, -system.noise.size :]
        self.readout = Readout(noise=system.noise.values(noise).square().mean(0).sqrt())

    @classmethod
    def at(cls, problem: Problem, fit: Fit, draws: Tensor | Bending, seed: int, notes: dict[str, Any]) -> Self:
        """The process for the first of some fits, with a sampler's draws or with those of its Laplace approximation."""
        guess = fit.guess
        if isinstance(draws, Bending):
            rng = RandomSource(derived_seed(seed, "posterior"), guess.noise.device)
            samples, bends = (part[None] for part in draws.sample(problem, fit, rng))
            notes = {**notes, "kept": samples.shape[1] / draws.draws}
        else:
            samples = draws
            bends = draws[..., :0]
        mean = torch.cat([guess.unknowns[0], guess.noise[0]])
        rows = problem.y[0], problem.controls[0], problem.lengths, problem.whole
        return cls(problem.system, mean, samples, bends, fit.prior[0], guess.process[0], *rows, guess.states[0], notes)

    @property
    def is_exact(self) -> bool:
        """Whether there is no process noise."""
        return bool(self.notes["process noise"] == "none")

    @property
    def noise(self) -> Tensor:
        """(1, column) the z of the sensors' noise, at the mode."""
        return self.mean[None, -self.system.noise.size :]

    def problem(self) -> Problem:
        """Build the estimation problem of the training rows."""
        data = Trajectories(self.y, self.controls, self.lengths, Layout(self.y.shape[1:]))
        return Problem.of(self.system, data, whole=self.whole)

    def _chosen(self, draws: int, rng: RandomSource) -> Tensor:
        """The numbers of some of the draws. They repeat only once all have been taken."""
        held = self.samples.shape[0] * self.samples.shape[1]
        return rng.permutation(held).repeat(-(-draws // held))[:draws]

    def _bent(self, points: Tensor, bends: Tensor) -> Tensor:
        after = self.system.noise.size
        return points + pad(bends, (points.shape[-1] - bends.shape[-1] - after, after))

    def draws(self) -> Tensor:
        """(chain, draw, unknown + column) all the posterior draws."""
        return self._bent(self.samples, self.bends)

    def sample(self, draws: int, rng: RandomSource) -> Tensor:
        """(draw, unknown + column) some of them."""
        return self.draws().flatten(0, 1)[self._chosen(draws, rng)]

    def _common(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """What all runs share in some points: the parameters' z, and the GP's weights, flat."""
        end = len(self.mean) - self.system.noise.size
        return points[:, : self.system.shared.size], points[:, end - len(self.prior) : end]

    def _map(self, points: Tensor) -> PhysicsMap:
        system = self.system
        shared, weights = self._common(points)
        coefficients = system.coefficients(weights.unflatten(1, (system.states, system.features)))
        return PhysicsMap(system, system.shared.values(shared)[:, None], coefficients)

    def mean_dynamics(self) -> DrawnMap:
        return self._map(self.mean[None])

    def posterior_dynamics(self, draws: int, rng: RandomSource) -> DrawnMap:
        return self._map(self.sample(draws, rng))

    def _most_probable_states(self, problem: Problem) -> Guess:
        """The most probable states of other rows. Hidden ones start as at the training row that looks most alike."""
        batch = len(problem.y)
        y = problem.y.detach()
        y = interpolate(torch.where(y.isnan().all(1, keepdim=True), self.y.nanmean(0), y))[0]
        if self.system.observe is not None:
            landmarks = thin_to(self.states, LANDMARKS)
            shown = thin_to(self.y, LANDMARKS)
            shown = torch.where(shown.isnan(), self.y.nanmean(0), shown)
            spread = nonzero(shown.std(0))
            y = landmarks[torch.cdist(y.flatten(0, 1) / spread, shown / spread).argmin(1)].unflatten(0, (batch, -1))
        shared, weights = self._common(self.mean[None])
        unknowns = torch.cat([shared, shared.new_zeros(1, problem.sizes[1]), weights], 1).expand(batch, -1)
        guess = Guess(y, unknowns, self.noise.expand(batch, -1), self.process.expand(batch, -1))
        return settle_states(problem, guess, learns_own=bool(self.system.per_run.size))

    def refit(self, data: Trajectories, *, whole: bool = False, draws: int = REFIT_DRAWS) -> Self:
        """The noise and the GP's prior are held. `whole` says that the runs start where they really began."""
        problem = Problem.of(self.system, data, whole=False)
        guess = self._most_probable_states(problem)
        if whole:
            before, weights = guess.unknowns.tensor_split([problem.own.stop], 1)
            initial = self.system.initial.nearest(guess.states[0, data.depths == 0]).view(1, -1)
            guess = replace(guess, unknowns=torch.cat([before, initial, weights], 1))
            problem = replace(problem, whole=True)
        method = GaussNewton(
            learns_noise=False,
            learns_process=False,
            is_tempered=not self.is_exact,
            is_marginal=self.notes["process noise"] == "estimated",
        )
        steps = 1 if len(data) > 5000 else 4  # many rows leave the mode where it was, very nearly
        fit = method.run(problem, guess, steps, self.prior[None])
        if not fit.evidence.isfinite().all():
            raise NumericalError("The equations could not be fitted to these rows. Guard the field against NaN.")
        return self.at(problem, fit, Bending(draws), 0, self.notes)

    def condition_on(self, data: Trajectories, conditioners: Mapping[str, Conditioner]) -> Self:
        """Refit with a whole posterior. The prior of the first state applies while the first row is kept."""
        outages = empty_stretches(data.states, max(LONGEST_GAP, len(self.y) // 4))
        if outages:  # no first guess crosses one, so the rows after it are a run of their own
            edges = [0, *(edge for outage in outages for edge in outage), len(data)]
            data = data.select(*(span for span in zip(edges[::2], edges[1::2], strict=True) if span[0] < span[1]))
        first = data.states[: min(self.lengths[0], 3)]
        whole = self.whole and not outages and torch.allclose(first, self.y[: len(first)], 0, 0, equal_nan=True)
        refitted = self.refit(data, whole=whole, draws=Bending.draws)
        kept = {name: value for name, value in refitted.notes.items() if name not in ("r_hat", "effective_sample_size")}
        return refitted.changed(notes=kept | {"method": "laplace"})

    def filter_history(self, past: Tensor, controls: Tensor) -> Origin:
        """The state is the last row's states and the run's own z, with their derivatives in what all runs share."""
        system = self.system
        waiting = (~past.isnan()).any(2).cumsum(1) == 0
        starts = pad(waiting[:, :-1], (1, 0), value=True)
        problem = Problem(system, past, controls, starts, torch.zeros_like(starts[0], dtype=torch.long), 1, whole=False)
        guess = self._most_probable_states(problem)
        model = problem.linearise(guess)
        filtered = kalman.filter_all(model.transitions, model.observations)
        responses, last = model.responses(filtered)
        scale = system.state_scale[:, None]
        moments = scale * torch.cat([filtered.updated.mean[-1], last], 2)
        root = scale * kalman.covariance_root(filtered.updated.covariance[-1])
        own = slice(1 + problem.own.start, 1 + problem.own.stop)
        if system.per_run.size:
            changes, covariance = own_parameters(
                problem, guess, filtered.white.transpose(0, 1).flatten(1, 2), responses
            )
            effects = torch.cat([moments[..., own], torch.diag_embed(torch.ones_like(changes[..., 0]))], 1)
            below = (0, 0, 0, system.per_run.size)
            moments = pad(moments, below) + effects @ changes
            root = torch.cat([pad(root, below), effects @ kalman.covariance_root(covariance)], 2)
        mean = moments[..., 0] + torch.cat([guess.states[:, -1], problem.parts(guess.unknowns).per_run[:, 0]], 1)
        return Origin([mean, torch.cat([moments[..., 1 : own.start], moments[..., own.stop :]], 2)], root)

    def _with_values(self, state: Tensor) -> Tensor:
        states, own = state.tensor_split([self.system.states], 1)
        return torch.cat([states, self.system.per_run.values(own)], 1)

    def begin(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource | None) -> Chains:
        """Each chain starts where the history puts it under its own draw."""
        mean, slopes = origin.state
        if rng is None:
            return Chains(len(mean), self._with_values(mean), self.mean_dynamics())
        assert origin.root is not None
        chosen = self._chosen(len(mean) * chains, rng)
        points = self.samples.flatten(0, 1)[chosen]
        changes = torch.cat(self._common(points - self.mean), 1).unflatten(0, (len(mean), chains))
        errors = rng.normal((len(mean), chains, origin.root.shape[2])) @ origin.root.mT
        state = per_chain(mean, len(points)) + (changes @ slopes.mT + errors).flatten(0, 1)
        left = torch.zeros(len(state), dtype=torch.long, device=state.device)
        dynamics = self._map(self._bent(points, self.bends.flatten(0, 1)[chosen]))
        return Chains(len(state), self._with_values(state), dynamics, parameters=left)

    def add_process_noise(self, chains: Chains, ahead: Tensor, control: Tensor, rng: RandomSource) -> Chains:
        """A chain that blows up, or that the field is not defined for, stays where it was and counts as escaped."""
        system = self.system
        states, own = ahead.tensor_split([system.states], 1)
        if not self.is_exact:
            variance = self.process * control[:, -1:] if system.timed else self.process
            states = states + variance.sqrt() * rng.innovation(states.shape)
        sound = ((states - system.centre[: system.states]).abs() < BLOWN_UP * system.state_scale).all(1)
        state = torch.where(sound[:, None], torch.cat([states, own], 1), chains.state)
        left = torch.where(sound | (chains.parameters > 0), chains.parameters, chains.lead + 1)
        return chains._replace(state=state, parameters=left)

    def simulate(self, chains: Chains, controls: Tensor, rng: RandomSource | None) -> tuple[Chains, Tensor]:
        chains, outputs = super().simulate(chains, controls, rng)
        return chains._replace(left=chains.parameters), outputs

    def output_of(self, chains: Chains, rng: RandomSource | None) -> Tensor:
        assert chains.dynamics is not None
        return chains.dynamics.observe(chains.state.unflatten(0, (chains.dynamics.draws, -1))).flatten(0, 1)

    def describe(self) -> dict[str, object]:
        return {"states": self.system.states, "Runge-Kutta steps in a row": self.system.substeps, **self.notes}
