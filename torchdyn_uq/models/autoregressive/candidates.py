"""The candidates that regress on a long window: linear, with a kernel, direct to all leads, and analogues."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ...core.process import Process
from ...data.trajectories import Trajectories, thin_to
from ...gp import regression
from ...gp.encoding import Encoding
from ...gp.features import Affine, Features, KernelFeatures, pilot_gp
from ...gp.kernels import fixed_inputs
from ...selection.candidate import Candidate, Standings
from ...selection.deferred import nonlinear_lead
from ...support.threads import map_in_threads
from .layout import WindowLayout, principal_directions
from .process import WindowRegression

#: With fewer rows, held-out blocks cannot tell a flexible model from a lucky one.
FEW_ROWS = 40


@dataclass(frozen=True)
class WindowTuning:
    """The sizes and the priors of the regressions on a window.

    The values were set by trial, on the series of docs/results.md.

    Attributes:
        most_inputs, all_inputs: the most inputs of one regression, and of all of them where each column has its own.
        kernel_components, linear_components: how many of a window's principal components a kernel reads, and a direct
            model's linear part.
        linear_priors, kernel_priors: the prior variances of the weights that a direct model chooses from: without its
            GP, and with it.
        long_controls: from this many lags, a memory of the controls counts as long.
        deterministic: where some model leads the linear ones by this much in log score, the dynamics are known well
            enough to iterate, and no direct model comes near.
    """

    most_inputs: int = 420
    all_inputs: int = 1500
    kernel_components: int = 10
    linear_components: int = 40
    linear_priors: tuple[float, ...] = (1e-2, 1.0, 1e3)
    kernel_priors: tuple[float, ...] = (0.03, 1.0, 30.0, 1e3)
    long_controls: int = 16
    deterministic: float = 1.0


WINDOWS = WindowTuning()


@dataclass(frozen=True)
class Window(Candidate):
    """What these candidates share.

    Attributes:
        ladder: the lags that its variants may have.
        relative: which coordinates it sees only the changes of; None for none.
        alone: each column is predicted from its own past.
        pairs: the most windows that it is fitted to.
    """

    ladder: tuple[int, ...]
    lags: int
    control_lags: int = 1
    relative: tuple[bool, ...] | None = None
    alone: bool = False
    pairs: int = 2000

    takes_gaps = True
    kind = ""
    work = 1.0

    @property
    def family(self) -> str:
        return self.kind + (", each column alone" if self.alone else "")

    def details(self) -> list[str]:
        """What tells it from the others of its family."""
        controls = [f"{self.control_lags} control lags"] if self.control_lags > 1 else []
        return [f"{self.lags} lag(s)", *controls, *(["changes only"] if self.relative else [])]

    @property
    def name(self) -> str:
        return f"{self.family}: {', '.join(self.details())}"

    def suits(self, data: Trajectories) -> bool:
        width = data.states.shape[1]
        driving = self.control_lags * data.controls.shape[1]
        inputs = self.lags * (1 if self.alone else width) + driving
        room = max(self.lags, self.control_lags) <= max(1, min(len(data) / 3.5, max(data.lengths) / 2))
        return room and inputs <= WINDOWS.most_inputs and inputs * (width if self.alone else 1) <= WINDOWS.all_inputs

    def search_cost(self, data: Trajectories) -> float:
        return self.work * (data.states.shape[1] ** 0.5 if self.alone else 1)

    def layout(self, data: Trajectories, leads: int = 1, level_rows: int = 1) -> WindowLayout:
        """Its window."""
        encoding = Encoding.of(data, self.lags)
        encoding.relative = torch.tensor(self.relative, device=data.states.device) if self.relative else None
        return WindowLayout(encoding, self.control_lags, leads, self.alone, level_rows)

    def other_windows(self, data: Trajectories) -> Iterator["Window"]:
        """Vary the lags up and down, for the states and the controls, and try changes in place of levels."""
        for name in ("control_lags", "lags") if data.controls.shape[1] else ("lags",):
            longer = [lags for lags in self.ladder if lags > getattr(self, name)][:1]
            shorter = [lags for lags in self.ladder if lags < getattr(self, name)][-1:]
            yield from (replace(self, **{name: lags}) for lags in (*longer, *shorter))  # type: ignore[arg-type]
        if not self.relative:
            yield replace(self, relative=(True,) * data.states.shape[1])

    def variants(self, data: Trajectories, fitted: Process) -> Iterator[Candidate]:
        yield from self.other_windows(data)


def _groups(layout: WindowLayout, data: Trajectories, periods: tuple[float, ...]) -> Tensor:
    """The constant's and each input's group of shared prior variance: octaves of age, and a season ago."""
    ages, driving = layout.ages(data)
    groups = 1 + (ages + 1).log2().ceil().long() + 16 * driving
    for number, period in enumerate(periods):
        seasons_ago = ((ages + 1) / period).round()
        near = (seasons_ago >= 1) & ((ages + 0.5 - seasons_ago * period).abs() <= 1) & ~driving & (ages > 2)
        groups = torch.where(near, 13 + number, groups)
    return pad(groups, (1, 0))


def _emphasis(layout: WindowLayout, data: Trajectories) -> Tensor:
    """(input,) newer rows count for more in a distance."""
    ages, driving = layout.ages(data)
    return (-1.5 * ages.double() / torch.where(driving, layout.control_lags, layout.lags)).exp()


@dataclass(frozen=True)
class Autoregression(Window):
    """Bayesian higher order DMD. The evidence sets how much each octave of lags, and each season, is shrunk."""

    periods: tuple[float, ...] = ()

    work = 0.4
    is_linear = True
    simplicity = 0.5
    kind = "linear model"

    @property
    def family(self) -> str:
        """A long memory of the controls errs in other ways than a short one, so both are worth pooling."""
        return super().family + (", long in the controls" if self.control_lags >= WINDOWS.long_controls else "")

    def fit(self, data: Trajectories, parent: Process | None) -> Process:
        layout = self.layout(data)
        x, y = layout.pairs(data, self.pairs)
        features = Features(Affine(x.shape[2]))
        prior = regression.maximise_evidence(features(x), y, _groups(layout, data, self.periods))[0]
        return WindowRegression.fitted(data, layout, features, prior, self.pairs)


@dataclass(frozen=True)
class WindowGP(Window):
    """What the candidates with a sparse PP-GP on the window's leading components share.

    Attributes:
        kernel: the user's own, or None for the Matérn 5/2.
    """

    centres: int = 150
    kernel: nn.Module | None = None

    def suits(self, data: Trajectories) -> bool:
        inputs = self.lags * data.states.shape[1] + self.control_lags * data.controls.shape[1]
        takes_kernel = self.kernel is None or (not self.alone and inputs >= (fixed_inputs(self.kernel) or 1))
        return super().suits(data) and len(data) >= FEW_ROWS and takes_kernel

    def kernels(
        self, x: Tensor, y: Tensor, directions: Tensor, lengthscales: tuple[float, ...]
    ) -> list[KernelFeatures]:
        """The GPs to choose from: the user's, or ours with these lengthscales over the components' spread."""
        directions = directions[..., : fixed_inputs(self.kernel) or WINDOWS.kernel_components]
        spread = (x @ directions).var(1).sum(1).sqrt().clamp_min(1e-12)[:, None, None]
        points = thin_to(x.transpose(0, 1), min(self.centres, x.shape[1] // 2)).transpose(0, 1)
        if self.kernel is None:
            return [KernelFeatures.at(points, "matern52", directions / (each * spread)) for each in lengthscales]
        projection = (directions / spread)[0]
        pilot = pilot_gp(x[0] @ projection, thin_to(y[0].mT, 24).mT, kernel=self.kernel, trend="linear")
        return [KernelFeatures.at(points[0], pilot.covar_module, projection)]


@dataclass(frozen=True)
class Iterated(WindowGP):
    """The linear model plus a sparse PP-GP on the window's leading components, one step at a time."""

    work = 1.0
    kind = "window GP"

    def fit(self, data: Trajectories, parent: Process | None) -> Process:
        layout = self.layout(data)
        x, y = layout.pairs(data, self.pairs)
        directions = principal_directions(x, _emphasis(layout, data), WINDOWS.linear_components)
        linear_groups = _groups(layout, data, ())

        def with_kernel(gp: KernelFeatures) -> tuple[float, Features, Tensor]:
            features = Features(Affine(x.shape[2]), gp=gp)
            groups = pad(linear_groups, (0, gp.size), value=int(linear_groups.max()) + 1)
            prior, evidence = regression.maximise_evidence(features(x), y, groups, 6)
            return float(evidence.sum()), features, prior

        fits = map_in_threads(with_kernel, self.kernels(x, y, directions, (1.0, 4.0)))
        _, features, prior = max(fits, key=lambda fit: fit[0])
        return WindowRegression.fitted(data, layout, features, prior, self.pairs)


@dataclass(frozen=True)
class Direct(WindowGP):
    """PP-GP from the window's leading components to `leads` rows at once, as its parallel outputs.

    Attributes:
        neighbours: its errors are drawn from those made at this many nearest windows; 0 for all.
    """

    leads: int = 2
    neighbours: int = 60

    work = 1.2
    kind = "direct GP"
    is_conditional = True

    def details(self) -> list[str]:
        return [*super().details(), *([f"{self.neighbours} neighbours"] if self.neighbours else [])]

    def suits(self, data: Trajectories) -> bool:
        """It cannot heed controls that come after its origin."""
        return super().suits(data) and not data.controls.shape[1]

    def promising(self, standings: Standings) -> bool:
        """Where the dynamics is nearly deterministic, a model of one step does better."""
        return nonlinear_lead(standings) <= WINDOWS.deterministic

    def variants(self, data: Trajectories, fitted: Process) -> Iterator[Candidate]:
        """It reads only its window's leading components, so another window changes little."""
        yield from ()

    def minor_variants(self, data: Trajectories, fitted: Process) -> Iterator[Candidate]:
        yield from self.other_windows(data)

    def _cross_validate_priors(self, features: Features, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """(prior, feature) the priors to choose from, and (prior, problem) their held-out errors.

        They are judged on a few leads, and by absolute errors, which a burst cannot sway alone.
        """
        variances = x.new_tensor(WINDOWS.linear_priors if features.gp is None else WINDOWS.kernel_priors)
        priors = pad(variances[:, None].expand(-1, features.size - 1), (1, 0), value=1e3)
        few_leads = thin_to(y.transpose(0, 2), 24).transpose(0, 2)
        blocked = regression.BlockedRegression(features(x), few_leads, self.leads)
        return priors, torch.stack([blocked.errors(prior).abs().mean((1, 2)) for prior in priors])

    def _choose_features(
        self, plain: Features, kernels: list[KernelFeatures], x: Tensor, y: Tensor
    ) -> tuple[Features, Tensor]:
        """The best features and their prior. A column that does better without the GP gives it no variance."""
        plain_priors, plain_errors = self._cross_validate_priors(plain, x, y)

        def with_kernel(gp: KernelFeatures) -> tuple[float, Features, Tensor]:
            features = Features(plain.polynomial, gp=gp)
            priors, errors = self._cross_validate_priors(features, x, y)
            least, best = torch.cat([plain_errors, errors]).min(0)
            return float(least.sum()), features, torch.cat([pad(plain_priors, (0, gp.size)), priors])[best]

        _, features, prior = min(map_in_threads(with_kernel, kernels), key=lambda fit: fit[0])
        return (features, prior) if prior[:, plain.size :].any() else (plain, prior[:, : plain.size])

    def fit(self, data: Trajectories, parent: Process | None) -> Process:
        layout = self.layout(data, self.leads, self.lags)
        pairs = self.pairs // 2  # long paths overlap, so fewer will do
        x, y = layout.pairs(data, pairs)
        directions = principal_directions(x, _emphasis(layout, data), WINDOWS.linear_components)
        spread = (x @ directions).var(1).sum(1).sqrt().clamp_min(1e-12)[:, None, None]
        plain = Features(Affine(x.shape[2], directions / spread))
        features, prior = self._choose_features(plain, self.kernels(x, y, directions, (0.7, 2.5)), x, y)
        nearness = directions[..., : WINDOWS.kernel_components]
        return WindowRegression.fitted(data, layout, features, prior, pairs, self.neighbours, nearness)


@dataclass(frozen=True)
class Analogues(Direct):
    """What followed the training windows that most resemble the latest one."""

    neighbours: int = 20

    work = 0.2
    kind = "analogues"
    is_conditional = False

    def promising(self, standings: Standings) -> bool:
        """It costs next to nothing."""
        return True

    def fit(self, data: Trajectories, parent: Process | None) -> Process:
        layout = self.layout(data, self.leads, self.lags)
        x = layout.pairs(data, self.pairs)[0]
        nearness = (
            principal_directions(x, _emphasis(layout, data), 2 * WINDOWS.kernel_components) if self.neighbours else None
        )
        constant = Features(Affine(x.shape[2], x.new_zeros(len(x), x.shape[2], 0)))
        zero = x.new_zeros(len(x), 1)
        return WindowRegression.fitted(data, layout, constant, zero, self.pairs, self.neighbours, nearness)

    def variants(self, data: Trajectories, fitted: Process) -> Iterator[Candidate]:
        yield from self.other_windows(data)
        yield from (replace(self, neighbours=n) for n in (self.neighbours * 3, self.neighbours // 2) if 8 <= n <= 200)


@dataclass(frozen=True)
class Naive(Analogues):
    """Any stretch of the training data; or if `relative`, the last value and any stretch's changes."""

    neighbours: int = 0

    work = 0.1
    simplicity = 0.5
    is_steady = True

    @property
    def family(self) -> str:
        return "last value" if self.relative else "training values"

    @property
    def name(self) -> str:
        return self.family

    def suits(self, data: Trajectories) -> bool:
        return True

    def variants(self, data: Trajectories, fitted: Process) -> Iterator[Candidate]:
        yield from ()
