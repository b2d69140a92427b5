"""The automatic choices of `GPForecaster`, all made by cross-validation on the training data."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..data.trajectories import Trajectories, evenly, moments, nonzero
from ..dynamics.escapes import Domain, drifting
from ..dynamics.gp_map import Design, Encoding, MapTransition
from ..dynamics.latent import MOST_WEIGHTS, LatentTransition, fit_latent
from ..gp import fitting
from ..gp.field import Field, fit_flow
from ..gp.model import MIN_DF, PPGP
from ..gp.trend import DEGREES, num_terms
from ..gp.vecchia import VecchiaGP
from ..inference.cubature import fill_gaps, interpolate
from ..selection.folds import longest_horizon, make_folds, plug_in_score
from ..support.errors import InputError, NumericalError
from ..support.progress import progress
from ..support.random import Draws

if TYPE_CHECKING:
    from .gp import GPForecaster

SCREEN_PAIRS = 300
SCREEN_GRID = ((0.5, 1e-1), (1.0, 1e-3), (2.0, 1e-7), (4.0, 1e-11))
LAGS = (1, 2, 3, 4, 6, 8, 12, 16, 26, 38, 56)
#: Above this many inputs the kernel is isotropic, and no more lags are added above the second number.
PRODUCT_INPUTS, MOST_INPUTS = 12, 64
#: With more inputs the search starts from a constant trend: unlike a linear one, the kernel is regularised.
LINEAR_INPUTS = 12
#: Longer windows are isotropic too: a range for each lag would fit the very rows that judge it.
PRODUCT_LAGS = 4
#: A candidate must cut the cross-validated error by this share to replace a simpler one.
MARGIN = 0.02
#: In drifting data, a model that reads levels must halve the error.
LEVELS_MARGIN = 0.7
#: One-step errors, in standard deviations, below which measurement noise is not worth modelling.
CLEAN = 2e-4
#: A flow this accurate has found the equations, and is trusted far outside the training range.
EXACT_FLOW = 1e-3
VECCHIA_PAIRS = 5000


class Search:
    """A greedy search over one forecaster's open settings."""

    def __init__(self, model: "GPForecaster", data: Trajectories) -> None:
        self.model, self.data = model, data
        self.scale = moments(data.states)[1]
        self.width, self.inputs = data.states.shape[1], data.states.shape[1] + data.controls.shape[1]
        self.drifting = drifting(data)
        self.scored: dict[Design, tuple[float, MapTransition | None]] = {}
        self.flow: tuple[Field, float] | None = None
        self.failure: Exception | None = None
        first = 1 if model.lags == "auto" else int(model.lags)
        self.needed = MIN_DF + 1
        self.first_lags, self.lags = first, [first]
        self.complete = data
        # One coordinate is cheap to screen, and its long windows show their worth only with more pairs and leads.
        self.effort = 2 if self.width == 1 else 1

    @cached_property
    def horizon(self) -> int:
        """How many steps every candidate is judged over."""
        return longest_horizon(self.data, 24 * self.effort, 192)

    def _size(self, lags: int) -> int:
        return self.inputs + (lags - 1) * self.width

    def design(self, lags: int, **changes: Any) -> Design:
        """The design that the search starts from, with the user's fixed choices."""
        model, linear = self.model, self._size(lags) <= min(LINEAR_INPUTS, len(self.data) / 4) and not self.model._deep
        defaults = {"kernel": "matern52", "trend": "linear" if linear else "constant", "target": "increment"}
        defaults["target"] = "state" if self._size(lags) > MOST_INPUTS or model._deep else "increment"
        fixed = {name: getattr(model, name) for name in defaults if getattr(model, name) != "auto"}
        product = (self._size(lags) <= PRODUCT_INPUTS and lags <= PRODUCT_LAGS) or model.feature_map is not None
        isotropic = not product if model.isotropic == "auto" else bool(model.isotropic)
        return Design(lags=lags, isotropic=isotropic, **{**defaults, **changes, **fixed})

    def encoding(self, design: Design) -> Encoding:
        """The encoding of a design, with the flow fitted if it has one."""
        encoding = Encoding.of(self.data, design.lags, design.target)
        encoding.relative = self.drifting if design.relative else None
        if design.target == "flow":
            self.flow = self.flow or self._fit_flow(encoding)
            encoding.flow = self.flow[0]
        return encoding

    def _fit_flow(self, encoding: Encoding) -> tuple[Field, float]:
        data, origins = self.data, evenly(self.data.origins(1), 600)
        x, ahead = encoding.standard(data.states[origins]), encoding.standard(data.states[origins + 1])
        control, best = encoding.standard_controls(data.controls[origins]), None
        for degree in (1, 2, 3):
            terms = math.comb(self.inputs + degree, degree)
            if terms * self.width <= MOST_WEIGHTS * 2 // 3 and 4 * terms <= len(x):
                found = fit_flow(x, control, ahead, degree, 4)
                best = found if best is None or found[1] < best[1] / 2 else best
        if best is None or not best[0].advance(x, control).isfinite().all():
            raise InputError("No polynomial flow can be fitted to this data. Use target='increment'.")
        return best

    def regression(self, design: Design, pairs: int | None) -> tuple[Encoding, Tensor, Tensor]:
        """The encoding and at most `pairs` of its training pairs, chosen at random."""
        origins = self.complete.require_pairs(design.lags, self.needed, "GPForecaster")
        if pairs is not None and len(origins) > pairs:
            origins = origins[Draws(self.model.seed, origins.device).permutation(len(origins))[:pairs].sort().values]
        encoding = self.encoding(design)
        return encoding, *encoding.regression(self.complete, origins)

    def build(self, design: Design, pairs: int | None, kind: type[PPGP] = PPGP) -> MapTransition:
        """An unfitted transition."""
        encoding, x, y = self.regression(design, pairs)
        model = self.model
        gp = design.model(x, y, kind, nugget=model.nugget, feature_map=model.feature_map, mean=model.mean)
        exact = encoding.flow is not None and self.flow is not None and self.flow[1] < EXACT_FLOW
        notes: dict[str, Any] = {"measurement_noise": 0}
        if design.relative:
            notes["inputs"] = "changes, not levels, of the drifting coordinates"
        return MapTransition(encoding, [gp], 10.0 if exact else MapTransition.reach, notes)

    def judge(self, transition: MapTransition | LatentTransition) -> float:
        """The cross-validated error of a fitted transition."""
        folds = make_folds(self.data, transition.refit, 12 * self.effort, self.horizon, max(self.lags))
        return plug_in_score(folds, Domain.around(self.data, transition.lags, returning=True), self.scale)

    def score(self, design: Design) -> float:
        """The cross-validated error of a design, fitted quickly to a subsample."""
        if design not in self.scored:
            self.scored[design] = (math.inf, None)
            try:
                transition = self.build(design, min(SCREEN_PAIRS * self.effort, self.model.max_pairs))
                fitting.fit(transition.gp, 1, 15, nats=1.0, grid=SCREEN_GRID)
                transition.gp.condition()
                self.scored[design] = (self.judge(transition), transition)
            except (InputError, NumericalError) as error:  # another design may suit; if none does, this is raised
                self.failure = self.failure or error
        return self.scored[design][0]

    def better(self, best: Design, candidates: list[Design], margin: float = MARGIN) -> Design:
        """`best`, or the candidate that clearly beats it."""
        for design in candidates:
            if design != best and self.score(design) < self.score(best) - margin:
                best = design
        return best

    def choose(self) -> Design:
        """Settle the target, the lags, the kernel and the trend in turn."""
        model, best = self.model, self.design(self.first_lags)
        if model._deep:
            return best
        if model.lags == "auto":
            rows = min(len(self.data) / 6, max(self.data.lengths) / 3)
            pairs = len(self.complete.origins(1))
            self.lags = [1] + [
                lags
                for lags in LAGS[1:]
                if lags <= rows and self._size(lags) <= MOST_INPUTS and len(self.complete.origins(lags)) >= pairs / 4
            ]
        if model.target == "auto":
            best = self.better(best, [replace(best, target="state")] if best.trend != "linear" else [])
            best = self._drifting(best)
            # The flow is fitted to all rows, so it must win by more than that advantage.
            if self._flow_promises(best):
                best = self.better(best, [replace(best, target="flow", relative=False)], 0.5)
        if best.target == "flow" and self.flow is not None and self.flow[1] < EXACT_FLOW:
            # What is left is the integrator's and the data's own error. A rough kernel is wary of it far away.
            return best
        best = self._choose_lags(best)
        for name, options in (("kernel", ("squared_exponential", "matern32")), ("trend", DEGREES)):
            if getattr(model, name) == "auto":
                room = min(len(self.data), SCREEN_PAIRS) / 4
                allowed = [o for o in options if name == "kernel" or 0 < num_terms(o, self._size(best.lags)) <= room]
                best = self.better(best, [replace(best, **{name: option}) for option in allowed])  # type: ignore[arg-type]
        if model.lags == "auto" and 1 < best.lags <= 3:
            best = self.better(best, [replace(best, lags=best.lags - 1)], 0)
        return best

    def _flow_promises(self, best: Design) -> bool:
        """Whether a polynomial flow explains nearly all of the increments, which makes it worth a trial."""
        with suppress(InputError):
            window, _, ahead = self.data.pairs(1)
            self.encoding(replace(best, target="flow"))
            steps = ((ahead - window[:, 0]) / nonzero(self.scale)).square().mean().sqrt()
            return self.flow is not None and self.flow[1] < 0.05 * float(steps)
        return False

    def _drifting(self, best: Design) -> Design:
        """A trend or a random walk leaves every level behind, so levels must prove their worth."""
        if not self.drifting.any():
            return best
        relative = replace(best, relative=True, target="increment")
        return self.better(relative, [best], LEVELS_MARGIN)

    def _choose_lags(self, best: Design) -> Design:
        misses = 0
        for lags in progress(self.lags[1:], "Choosing"):
            # Noisy series can hide a long season behind many useless lags; precise ones cannot.
            if misses >= (len(LAGS) if self.width == 1 else 2 if self.score(best) > -4 else 1):
                break
            chosen = self.better(best, [self.design(lags, target=best.target, relative=best.relative)])
            misses, best = (misses + 1 if chosen is best else 0), chosen
        if best.lags <= PRODUCT_LAGS:
            return best
        # Where the series needs a long memory, a tie goes to the longer one, which tells beyond the leads checked.
        least = min(score for score, _ in self.scored.values())
        tied = [design for design, (score, _) in self.scored.items() if score <= least + MARGIN]
        return max([best, *tied], key=lambda design: design.lags)

    def finish(self, design: Design) -> MapTransition:
        """Fit the chosen design to all the pairs allowed, from where the screening ended."""
        screened = self.scored.get(design, (0, None))[1]
        transition = self.build(design, self.model.max_pairs)
        if screened is None:
            transition.gp.fit(iterations=300 if self.model._deep else 200)
            return transition
        if parameters := fitting.hyperparameters(transition.gp):
            fitting.assign(parameters, fitting.flatten(fitting.hyperparameters(screened.gp)))
        fitting.fit(transition.gp, 1, 30, nats=0.3, grid=SCREEN_GRID)
        transition.gp.condition()
        return transition

    def larger(self, design: Design, exact: MapTransition) -> MapTransition:
        """The Vecchia model on all pairs, if it predicts held-out pairs better than the subsample does."""
        total = len(self.complete.origins(design.lags))
        if total < max(VECCHIA_PAIRS, 2 * self.model.max_pairs) or self.model._deep:
            return exact
        with suppress(NumericalError):
            vecchia = self.build(design, None, VecchiaGP)
            vecchia.gp.fit()
            cut = len(self.complete) - min(2000, len(self.complete) // 5)
            early, late = self.complete.select((0, cut)), self.complete.select((cut, len(self.complete)))
            window, control, ahead = late.pairs(design.lags)
            errors = [
                ((model.refit(early).mean(window, control) - ahead) / nonzero(self.scale)).square().mean()
                for model in (vecchia, exact)
            ]
            if errors[0] < errors[1]:
                vecchia.notes["approximation"] = f"Vecchia, which beat an exact fit to {len(exact.gp.x):,} of the pairs"
                return vecchia
        exact.notes["approximation"] = f"a subsample of the {total:,} pairs, which Vecchia on all of them did not beat"
        return exact

    def latent(self, direct: MapTransition | None) -> LatentTransition | None:
        """The model with measurement noise, where the settings allow one."""
        model, noise = self.model, self.model.measurement_noise
        if noise == "auto":
            assert direct is not None
            window, control, ahead = (evenly(part, 500) for part in self.complete.pairs(direct.lags))
            errors = (direct.mean(window, control) - ahead) / nonzero(self.scale)
            guess = errors.abs().median(0).values
            if guess.median() < CLEAN:
                return None
        else:
            guess = torch.as_tensor(noise, dtype=torch.float64, device=self.scale.device)
            guess = guess.repeat_interleave(2) if guess.ndim and self.data.layout.is_complex else guess
            if guess.ndim and guess.shape != self.scale.shape:
                raise InputError(f"measurement_noise must be one number, or one for each of the {self.width} columns.")
            guess = guess / nonzero(self.scale)
        return fit_latent(
            self.data,
            guess,
            fixed=noise != "auto",
            degrees=[2, 3] if model.trend == "auto" else [max(1, DEGREES[str(model.trend)])],
            families=["matern52" if model.kernel == "auto" else str(model.kernel)],
            substeps=3 if model.target in ("auto", "flow") else 0,
        )

    def bridge_gaps(self) -> None:
        """Where gaps leave few complete windows, fill them with the smoother of a pilot model."""
        data, lags = self.data, max(self.first_lags, min(4, max(1, 12 // self.width)))
        if not data.has_gaps or len(data.origins(lags)) >= len(data.origins(lags, complete=False)) / 2:
            return
        if len(data.origins(self.first_lags)) >= 200 and self.width > 1:
            return
        observed = int((~data.states.isnan()).sum(0).min())
        if observed < self.needed + lags:
            raise InputError(f"Too few rows: a column has only {observed} observed value(s). Give more data.")
        self.complete = replace(data, states=interpolate(data.states)[0])
        pilot = self.build(self.design(lags, target="increment"), SCREEN_PAIRS)
        pilot.gp.fit(starts=1, iterations=15)
        spans = [span for span in data.spans() if span.stop - span.start > lags]
        filled = self.complete.states.clone()
        for span in spans:
            filled[span] = fill_gaps(pilot, data.states[span], data.controls[span])
        self.complete = replace(data, states=filled)

    def run(self) -> MapTransition | LatentTransition:
        """The fitted transition."""
        model = self.model
        self.data.require_pairs(self.first_lags, 0 if self.data.has_gaps else self.needed, "GPForecaster")
        if model.measurement_noise != "auto" and model._separates_noise:
            if (latent := self.latent(None)) is None:
                raise InputError(
                    f"Measurement noise cannot be separated with {self.width} coordinates and {len(self.data)} rows. "
                    "Give more rows, reduce the coordinates with PODForecaster, or set measurement_noise=0."
                )
            return latent
        self.bridge_gaps()
        design = self.choose()
        screened = self.scored.get(design, (0, None))[1]
        if self.scored and screened is None and self.failure is not None:
            raise self.failure
        direct = self.finish(design)
        latent = self.latent(direct) if model._separates_noise else None
        if latent is not None:
            # Only a latent model that is driven by noise can mistake a random walk for a pull towards some level.
            wanders = (self.drifting & (latent.process > 0.1 * latent.measurement)).any()
            if self.judge(latent) < self.judge(direct) - (LEVELS_MARGIN if wanders and design.relative else MARGIN):
                return latent
        if self.complete is not self.data:
            direct.notes["gaps"] = "filled by a smoother for training"
        return self.larger(design, direct)
