"""A fitted physical system as a process: its posterior and its chains."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...core.markov import MarkovProcess
from ...core.process import Chains, Conditioner, Origin, per_chain
from ...core.readout import Readout
from ...core.smoothing import Smoothing
from ...data.gaps import empty_stretches
from ...data.trajectories import Layout, Trajectories
from ...support.errors import InputError, NumericalError
from ...support.random import RandomSource, derived_seed
from .drawn_map import PhysicsMap
from .filtering import Located, filter_from_either_start, locate_histories, most_probable_states
from .gauss_newton import Fit, GaussNewton
from .problem import Guess, Problem
from .ridges import Bending
from .system import ADAPTIVE, System

#: A chain that gets this many times the states' scale from their centre has blown up.
BLOWN_UP = 1e8
#: How many rows of a history are read, and how many if a run has parameters of its own.
HISTORY = 200
OWN_HISTORY = 1000
#: An update never cuts a record at a shorter gap than this.
LONGEST_GAP = 20
REFIT_DRAWS = 100
#: The Runge-Kutta steps in a row serve for steps up to this many times the longest in training.
LONGER = 1.5
#: The notes that only a sampler makes.
SAMPLER_NOTES = "r_hat", "effective_sample_size", "evidence spread", "single peak", "misfit"


class _Carried(NamedTuple):
    """See `Chains.left`; and for a detailed `Drive`, (origin, 1 + step, ·) the origin's row and the forecast's."""

    left: Tensor | None
    rows: Tensor | None


class PhysicsProcess(MarkovProcess, tag="physics"):
    """x' = flow(x, u) + N(0, diag `process`), and y ~ likelihood(observe(x)), with a posterior over the unknowns.

    Args:
        mean: the middle or the mode of the unknowns of a `Problem`, and then of the noise's z.
        samples, bends: (chain, draw, ·) draws of those, and what is added to their unknowns; see `Bending`.
        prior: (weight,) the variances of the GP's weights.
        process: (state,) see `Guess`.
        y, controls, lengths, whole: the rows that it was fitted to; see `Problem`.
        states: (time, state) the states there, at `mean`.
        notes: for the summary.
        ends: (chain · draw, run, state) a sampler's states at each run's last row; or None.
        bounds, counts: see `Readout`.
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
    ends: Tensor | None
    bounds: Tensor | None
    counts: Tensor | None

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
        ends: Tensor | None = None,
        bounds: Tensor | None = None,
        counts: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.system = system
        self.lengths = lengths
        self.whole = whole
        self.notes = notes
        self.memory = (OWN_HISTORY if system.per_run.size else HISTORY) - 1
        self.counts_rows = system.drive.is_detailed
        self.extrapolates = system.discrepancy is None
        self.hold(mean=mean, samples=samples, bends=bends, prior=prior, process=process)
        self.hold(y=y, controls=controls, states=states, ends=ends, bounds=bounds, counts=counts)
        self.unknowns = len(mean) - system.noise.size
        noise = system.noise.values(samples.flatten(0, 1)[:, self.unknowns :]).square().mean(0).sqrt()
        self.readout = Readout(noise=noise if len(noise) else None, bounds=bounds, counts=counts)

    @classmethod
    def at(
        cls, problem: Problem, guess: Guess, samples: Tensor, bends: Tensor, notes: dict[str, Any], **more: Any
    ) -> Self:
        """Build the process of some draws round a guess. `more` may hold the GP's `prior`, or the `ends`."""
        system = problem.system
        mean = torch.cat([guess.unknowns[0], guess.noise[0]])
        if system.likelihood is not None:
            readings = system.readings(guess.states, problem.controls, problem.draw(guess.unknowns))
            more["bounds"], more["counts"] = readings.limits()
        prior = more.pop("prior", mean[:0])
        rows = problem.y[0], problem.controls[0], problem.lengths, problem.whole
        return cls(system, mean, samples, bends, prior, guess.process[0], *rows, guess.states[0], notes, **more)

    @classmethod
    def by_laplace(cls, problem: Problem, fit: Fit, bending: Bending, seed: int, notes: dict[str, Any]) -> Self:
        """Build the process of the first of some fits, with draws of its Laplace approximation."""
        rng = RandomSource(derived_seed(seed, "posterior"), fit.prior.device)
        samples, bends = (part[None] for part in bending.sample(problem, fit, rng))
        notes = {**notes, "kept": samples.shape[1] / bending.draws}
        return cls.at(problem, fit.guess[:1], samples, bends, notes, prior=fit.prior[0])

    @property
    def is_exact(self) -> bool:
        """Whether there is no process noise."""
        return bool(self.notes["process noise"] == "none")

    def centre(self) -> Guess:
        """Return the guess at `mean`."""
        unknowns, noise = self.mean[None].tensor_split([self.unknowns], 1)
        return Guess(self.states[None], unknowns, noise, self.process[None])

    def problem(self) -> Problem:
        """Build the estimation problem of the training rows."""
        data = Trajectories(self.y, self.controls, self.lengths, Layout(self.y.shape[1:]))
        rows = self.y[None], self.controls[None], (data.depths == 0)[None]
        return Problem(self.system, *rows, data.owners, len(self.lengths), self.whole)

    def system_for(self, controls: Tensor) -> System:
        """Return the system, with adaptive steps if some rows are much further apart than any in training."""
        system = self.system
        is_longer = system.timed and bool(controls[..., -1].max() > LONGER * self.controls[:, -1].max())
        return system.changed(substeps=ADAPTIVE) if is_longer else system

    def _chosen(self, draws: int, rng: RandomSource) -> Tensor:
        """Choose the numbers of some of the draws. They repeat only once all have been taken."""
        held = self.samples.shape[0] * self.samples.shape[1]
        return rng.permutation(held).repeat(-(-draws // held))[:draws]

    def _bent(self, points: Tensor, bends: Tensor) -> Tensor:
        return points + pad(bends, (self.unknowns - bends.shape[-1], self.system.noise.size))

    def draws(self) -> Tensor:
        """Return all the posterior draws, (chain, draw, unknown + column)."""
        return self._bent(self.samples, self.bends)

    def sample(self, draws: int, rng: RandomSource) -> Tensor:
        """Take some of them, (draw, unknown + column)."""
        return self.draws().flatten(0, 1)[self._chosen(draws, rng)]

    def _common(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Pick what all runs share from some points: the parameters' z, and the GP's weights, flat."""
        return points[:, : self.system.shared.size], points[:, self.unknowns - len(self.prior) : self.unknowns]

    def _map(self, points: Tensor) -> PhysicsMap:
        system = self.system
        shared, weights = self._common(points)
        coefficients = system.coefficients(weights.unflatten(1, (system.states, system.features)))
        return PhysicsMap(system, system.shared.values(shared)[:, None], coefficients)

    def mean_dynamics(self) -> PhysicsMap:
        return self._map(self.mean[None])

    def posterior_dynamics(self, draws: int, rng: RandomSource) -> PhysicsMap:
        return self._map(self.sample(draws, rng))

    def refit(self, data: Trajectories, *, whole: bool = False, draws: int = REFIT_DRAWS) -> Self:
        """The noise and the GP's prior are held. `whole` says that the runs start where they really began."""
        problem = Problem.of(self.system_for(data.controls), data, whole=False)
        guess = most_probable_states(self, problem)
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
        notes = {name: value for name, value in self.notes.items() if name not in SAMPLER_NOTES}
        return self.by_laplace(problem, fit, Bending(draws), 0, notes | {"method": "laplace"})

    def rows_of_update(self, data: Trajectories) -> tuple[Trajectories, bool]:
        """Prepare the rows that an update keeps, and say whether their runs still start where they began."""
        outages = empty_stretches(data.states, max(LONGEST_GAP, len(self.y) // 4))
        if outages:  # no first guess crosses one, so the rows after it are a run of their own
            edges = [0, *(edge for outage in outages for edge in outage), len(data)]
            return data.select(
                *(span for span in zip(edges[::2], edges[1::2], strict=True) if span[0] < span[1])
            ), False
        first = data.states[: min(self.lengths[0], 3)]
        is_kept = torch.allclose(first, self.y[: len(first)], 0, 0, equal_nan=True)
        if not (self.whole and is_kept and len(data.lengths) == len(self.lengths)):
            return data, False
        drive = self.system.drive
        covariates = data.controls[:, drive.controls : drive.inputs].roll(1, 0)
        covariates[data.depths == 0] = drive.own_inputs(self.problem().first_rows[0])[:, drive.controls :]
        return replace(data, covariates=covariates), True

    def condition_on(self, data: Trajectories, conditioners: Mapping[str, Conditioner]) -> Self:
        """Refit with a whole posterior. The prior of the first state applies while the first row is kept."""
        data, whole = self.rows_of_update(data)
        return self.refit(data, whole=whole, draws=Bending.draws)

    def filter_history(self, past: Tensor, controls: Tensor) -> Origin:
        """With a detailed `Drive` the histories wait for `begin`, which knows the time of their last row."""
        return Origin([past, controls]) if self.counts_rows else self._locate(past, controls)

    def _training_runs(self, y: Tensor, u: Tensor) -> Tensor:
        """Return the number of the sampled run whose last rows each history is, or −1."""
        found = torch.full_like(y[:, 0, 0], -1, dtype=torch.long)
        if self.ends is None or y.requires_grad or y.is_meta:
            return found
        lengths = list(self.lengths)
        for number, (run, controls) in enumerate(zip(self.y.split(lengths), self.controls.split(lengths), strict=True)):
            rows = min(len(run), y.shape[1])
            if rows < min(len(run), HISTORY):
                continue
            later = slice(y.shape[1] - rows + 1, None)  # the first row's covariates are not known
            is_alike = torch.isclose(y[:, later], run[len(run) - rows + 1 :], 1e-6, 0, equal_nan=True).all((1, 2))
            inputs = u[:, -rows:-1, : self.system.inputs], controls[-rows:-1, : self.system.inputs]
            is_alike &= torch.isclose(*inputs, 1e-6, 0).all((1, 2)) & y[:, :-rows].isnan().all((1, 2))
            found = torch.where(is_alike & (rows > 2), number, found)
        return found

    def _locate(self, y: Tensor, u: Tensor) -> Origin:
        """The state is `Located`'s mean and slopes, and `_training_runs`. Those runs need no filter."""
        runs = self._training_runs(y, u)
        if self.ends is None:
            located = locate_histories(self, y, u)
            return Origin([located.mean, located.slopes, runs], located.root)
        last_rows = y.new_tensor(self.lengths).cumsum(0).long() - 1
        own = self.problem().parts(self.mean[None, : self.unknowns]).per_run[0]
        mean = torch.cat([self.states[last_rows], own], 1)[runs]
        if (runs >= 0).all():
            zeros = mean.new_zeros(*mean.shape, self.system.shared.size)
            located = Located(mean, zeros, zeros[..., :0])
        else:
            located = locate_histories(self, y, u)
        return Origin([mean.where(runs[:, None] >= 0, located.mean), located.slopes, runs], located.root)

    def _laid_out(self, past: Tensor, controls: Tensor, last_time: Tensor | None) -> tuple[Tensor, Tensor]:
        """Lay out some histories, without the readings that the likelihood cannot judge. Time starts in the first."""
        drive = self.system.drive
        u = drive.along(controls, past.new_zeros(len(past)))
        if last_time is None:
            is_waiting = (~past.isnan()).any(2).cumsum(1) == 0
            last_time = -drive.time(u).masked_fill(is_waiting, 0.0).amin(1)
        u = drive.along(controls, last_time.to(past))
        if self.system.reads_covariates:
            is_first = (drive.time(u) > -1e-6).cumsum(1) == 1
            past = past.masked_fill(is_first[..., None], torch.nan)
        return past, u

    def _draw_states(self, origin: Origin, chosen: Tensor, rng: RandomSource) -> Tensor:
        """Draw each chain's state and own z, under the posterior draw with its number."""
        mean, slopes, runs = origin.state
        assert origin.root is not None
        points = self.samples.flatten(0, 1)[chosen]
        changes = torch.cat(self._common(points - self.mean), 1).unflatten(0, (len(mean), -1))
        errors = rng.normal((*changes.shape[:2], origin.root.shape[2])) @ origin.root.mT
        state = per_chain(mean, len(points)) + (changes @ slopes.mT + errors).flatten(0, 1)
        if self.ends is None:
            return state
        runs = per_chain(runs, len(points))
        own = self.problem().parts(points[:, : self.unknowns]).per_run
        sampled = torch.cat([self.ends[chosen], own], 2)[torch.arange(len(runs), device=runs.device), runs]
        return sampled.where(runs[:, None] >= 0, state)

    def begin(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource | None) -> Chains:
        """Each chain starts where the history puts it under its own draw."""
        system = self.system
        rows = None
        if self.counts_rows:
            past, past_controls = origin.state
            y, u = self._laid_out(past, past_controls, origin.rows)
            rows = system.drive.ahead(past_controls[:, -3:-1], controls, system.drive.time(u[:, -1]))
            origin = self._locate(y, u)
        if rng is None:
            state = origin.state[0]
            dynamics = self.mean_dynamics()
        else:
            chosen = self._chosen(len(controls) * chains, rng)
            state = self._draw_states(origin, chosen, rng)
            dynamics = self._map(self.draws().flatten(0, 1)[chosen])
        states, own = state[:, None].tensor_split([system.states], 2)
        parts = [states, system.per_run.values(own, system.population(dynamics.values.expand(len(own), 1, -1), 1))]
        if rows is not None and system.time_readers:
            parts.append(system.dt * system.drive.time(per_chain(rows[:, :1], len(state)))[..., None])
        left = None if rng is None else torch.zeros(len(state), dtype=torch.long, device=state.device)
        return Chains(len(state), torch.cat(parts, 2)[:, 0], dynamics, _Carried(left, rows))

    def _batched(self, chains: Chains) -> tuple[PhysicsMap, Tensor, Tensor]:
        """Return the chains' map, their states, and the rows that they are at, as that map takes them."""
        assert isinstance(chains.dynamics, PhysicsMap)
        u = per_chain(chains.parameters.rows[:, chains.lead], chains.size)
        batch = chains.dynamics.draws, -1
        return chains.dynamics, chains.state.unflatten(0, batch), u.unflatten(0, batch)

    def step_chains(self, chains: Chains, control: Tensor, rng: RandomSource | None) -> Chains:
        if not self.counts_rows:
            return super().step_chains(chains, control, rng)
        dynamics, x, u = self._batched(chains)
        ahead = dynamics.advance(x, u).flatten(0, 1)
        return chains._replace(state=ahead) if rng is None else self.add_process_noise(chains, ahead, control, rng)

    def add_process_noise(self, chains: Chains, ahead: Tensor, control: Tensor, rng: RandomSource) -> Chains:
        """A chain that blows up, or that the field is not defined for, stays where it was and counts as escaped."""
        system = self.system
        states, rest = ahead.tensor_split([system.states], 1)
        if not self.is_exact:
            states = states + (self.process * system.drive.length(control)).sqrt() * rng.innovation(states.shape)
        sound = ((states - system.centre[: system.states]).abs() < BLOWN_UP * system.state_scale).all(1)
        state = torch.cat([states.where(sound[:, None], chains.state[:, : system.states]), rest], 1)
        left = chains.parameters.left
        left = torch.where(sound | (left > 0), left, chains.lead + 1)
        return chains._replace(state=state, parameters=chains.parameters._replace(left=left))

    def simulate(self, chains: Chains, controls: Tensor, rng: RandomSource | None) -> tuple[Chains, Tensor]:
        chains, outputs = super().simulate(chains, controls, rng)
        return chains._replace(left=chains.parameters.left), outputs

    def output_of(self, chains: Chains, rng: RandomSource | None) -> Tensor:
        """With a likelihood, the outputs are its draws, or on the plug-in path its mean."""
        assert chains.dynamics is not None
        if self.system.likelihood is None:
            return chains.dynamics.observe(chains.state.unflatten(0, (chains.dynamics.draws, -1))).flatten(0, 1)
        dynamics, x, u = self._batched(chains)
        readings = dynamics.read(x, u)
        outputs = readings.mean() if rng is None else readings.sample(derived_seed(rng.seed, "readings", chains.lead))
        return outputs.flatten(0, 1)

    def sample_smoothed(self, problem: Smoothing) -> Tensor:
        """The general smoother knows nothing of a detailed `Drive`."""
        if not self.counts_rows:
            return super().sample_smoothed(problem)
        fitted = self
        if problem.noise is not None:
            if self.system.likelihood is not None:
                raise InputError("This model's likelihood says how noisy the readings are. Leave out noise.")
            fitted = self.changed(
                mean=torch.cat([self.mean[: self.unknowns], self.system.noise.nearest(problem.noise)])
            )
        data = problem.data
        y, u = self._laid_out(data.states[None], data.controls[None], data.numbers[-1:])
        vague, whole, is_whole = filter_from_either_start(fitted, y, u, skips_empty_rows=False)
        changes = torch.cat(self._common(self.sample(problem.draws, problem.rng) - self.mean), 1)
        return (whole if is_whole else vague).sample_expected(changes, problem.rng)

    def describe(self) -> dict[str, object]:
        steps = self.system.substeps or "adaptive, and implicit where stiff"
        return {"states": self.system.states, "Runge-Kutta steps in a row": steps, **self.notes}
