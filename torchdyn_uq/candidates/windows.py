"""The candidates that regress on a long window: linear, with a kernel, direct to all leads, and analogues."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.process import Process
from ..data.trajectories import Trajectories, evenly
from ..dynamics.encoding import Encoding
from ..dynamics.window_basis import WindowBasis, principal_directions
from ..dynamics.windows import WindowRegression
from ..linear import ridge
from ..selection.candidate import Candidate

#: The most inputs of one regression, and of all of them where each column has its own.
MOST_INPUTS = 420
ALL_INPUTS = 1500
PLACES = 10
COMPONENTS = 40
#: With fewer rows, held-out blocks cannot tell a flexible model from a lucky one.
FEW_ROWS = 40
#: From this many lags, a memory of the controls counts as long.
LONG_CONTROLS = 16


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
        return room and inputs <= MOST_INPUTS and inputs * (width if self.alone else 1) <= ALL_INPUTS

    def cost(self, data: Trajectories) -> float:
        return self.work * (data.states.shape[1] ** 0.5 if self.alone else 1)

    def basis(self, data: Trajectories, leads: int = 1, level_rows: int = 1) -> WindowBasis:
        """Its window, with no compression or kernel yet."""
        encoding = Encoding.of(data, self.lags)
        encoding.relative = torch.tensor(self.relative, device=data.states.device) if self.relative else None
        return WindowBasis(encoding, self.control_lags, leads, self.alone, level_rows)

    def other_windows(self, data: Trajectories) -> Iterator["Window"]:
        """Itself with the next lags up and down, for the states and the controls, and with levels or without."""
        for name in ("control_lags", "lags") if data.controls.shape[1] else ("lags",):
            longer = [lags for lags in self.ladder if lags > getattr(self, name)][:1]
            shorter = [lags for lags in self.ladder if lags < getattr(self, name)][-1:]
            yield from (replace(self, **{name: lags}) for lags in (*longer, *shorter))  # type: ignore[arg-type]
        if not self.relative:
            yield replace(self, relative=(True,) * data.states.shape[1])

    def variants(self, data: Trajectories, fitted: Process) -> Iterator[Candidate]:
        yield from self.other_windows(data)


def _groups(basis: WindowBasis, data: Trajectories, periods: tuple[float, ...]) -> Tensor:
    """The constant's and each input's group of shared prior variance: octaves of age, and a season ago."""
    ages, driving = basis.ages(data)
    groups = 1 + (ages + 1).log2().ceil().long() + 16 * driving
    for number, period in enumerate(periods):
        seasons_ago = ((ages + 1) / period).round()
        near = (seasons_ago >= 1) & ((ages + 0.5 - seasons_ago * period).abs() <= 1) & ~driving & (ages > 2)
        groups = torch.where(near, 13 + number, groups)
    return torch.nn.functional.pad(groups, (1, 0))


def _emphasis(basis: WindowBasis, data: Trajectories) -> Tensor:
    """(input,) newer rows count for more in a distance."""
    ages, driving = basis.ages(data)
    return (-1.5 * ages.double() / torch.where(driving, basis.control_lags, basis.lags)).exp()


@dataclass(frozen=True)
class Autoregression(Window):
    """Bayesian higher order DMD. The evidence sets how much each octave of lags, and each season, is shrunk."""

    periods: tuple[float, ...] = ()

    work = 0.4
    linear = True
    simplicity = 0.5
    kind = "linear model"

    @property
    def family(self) -> str:
        """A long memory of the controls errs in other ways than a short one, so both are worth pooling."""
        return super().family + (", long in the controls" if self.control_lags >= LONG_CONTROLS else "")

    def fit(self, data: Trajectories, parent: Process | None) -> Process:
        basis = self.basis(data)
        x, y = basis.regression(data, self.pairs)
        prior = ridge.by_evidence(basis.features(x), y, _groups(basis, data, self.periods))[0]
        return WindowRegression.fitted(basis, data, prior, 0, self.pairs)


@dataclass(frozen=True)
class Iterated(Window):
    """The linear model plus a sparse PP-GP on the window's leading components, one step at a time."""

    centres: int = 150

    work = 1.0
    kind = "window GP"

    def suits(self, data: Trajectories) -> bool:
        return super().suits(data) and len(data) >= FEW_ROWS

    def fit(self, data: Trajectories, parent: Process | None) -> Process:
        plain = self.basis(data)
        x, y = plain.regression(data, self.pairs)
        plain = plain.changed(projection=principal_directions(x, _emphasis(plain, data), PLACES))
        size = min(self.centres, x.shape[1] // 2)
        groups = _groups(plain, data, ())
        fits = []
        groups = torch.nn.functional.pad(groups, (0, size), value=int(groups.max()) + 1)
        for reach in (1.0, 4.0):
            basis = plain.with_kernel(x, size, reach)
            fits.append((*ridge.by_evidence(basis.features(x), y, groups, 6), basis))
        prior, _, basis = max(fits, key=lambda fit: float(fit[1].sum()))
        return WindowRegression.fitted(basis, data, prior, 0, self.pairs)


@dataclass(frozen=True)
class Direct(Window):
    """PP-GP from the window's leading components to `leads` rows at once, as its parallel outputs.

    Attributes:
        neighbours: its errors are drawn from those made at this many nearest windows; 0 for all.
    """

    leads: int = 2
    neighbours: int = 60
    centres: int = 150

    work = 1.2
    kind = "direct GP"

    def details(self) -> list[str]:
        return [*super().details(), *([f"{self.neighbours} neighbours"] if self.neighbours else [])]

    def suits(self, data: Trajectories) -> bool:
        """It cannot heed controls that come after its origin."""
        return super().suits(data) and not data.controls.shape[1] and len(data) >= FEW_ROWS

    def fit(self, data: Trajectories, parent: Process | None) -> Process:
        plain = self.basis(data, self.leads, self.lags)
        pairs = self.pairs // 2  # long paths overlap, so fewer will do
        x, y = plain.regression(data, pairs)
        directions = principal_directions(x, _emphasis(plain, data), COMPONENTS)
        plain = plain.changed(
            projection=directions[..., :PLACES],
            compression=directions / (x @ directions).var(1).sum(1).sqrt().clamp_min(1e-12)[:, None, None],
        )
        # Hyperparameters are judged on a few leads, and by absolute errors, which a burst cannot sway alone.
        size = min(self.centres, x.shape[1] // 2)
        few = evenly(y.transpose(0, 2), 24).transpose(0, 2)
        fits = []
        strengths = x.new_tensor(
            [(1e-2, 1e-6), (1.0, 1e-6), (1e3, 1e-6), (0.03, 0.03), (1.0, 1.0), (30.0, 30.0), (1e3, 1e3)]
        )
        for reach in (0.7, 2.5):
            basis = plain.with_kernel(x, size, reach)
            priors = torch.cat([strengths[:, :1].expand(-1, directions.shape[2]), strengths[:, 1:].expand(-1, size)], 1)
            priors = torch.nn.functional.pad(priors, (1, 0), value=1e3)[:, None].expand(-1, len(x), -1)
            losses = ridge.held_out_errors(basis.features(x), few, priors, self.leads).abs().mean((2, 3))
            least, best = losses.min(0)
            fits.append((float(least.sum()), basis, priors[best, torch.arange(len(x), device=x.device)]))
        _, basis, prior = min(fits, key=lambda fit: fit[0])
        return WindowRegression.fitted(basis, data, prior, self.neighbours, pairs)


@dataclass(frozen=True)
class Analogues(Direct):
    """What followed the training windows that most resemble the latest one."""

    neighbours: int = 20

    work = 0.2
    kind = "analogues"

    def fit(self, data: Trajectories, parent: Process | None) -> Process:
        basis = self.basis(data, self.leads, self.lags)
        x = basis.regression(data, self.pairs)[0]
        projection = principal_directions(x, _emphasis(basis, data), 2 * PLACES) if self.neighbours else None
        basis = basis.changed(projection=projection, compression=x.new_zeros(len(x), x.shape[2], 0))
        return WindowRegression.fitted(basis, data, x.new_zeros(len(x), 1), self.neighbours, self.pairs)

    def variants(self, data: Trajectories, fitted: Process) -> Iterator[Candidate]:
        yield from self.other_windows(data)
        yield from (replace(self, neighbours=n) for n in (self.neighbours * 3, self.neighbours // 2) if 8 <= n <= 200)


@dataclass(frozen=True)
class Naive(Analogues):
    """Any stretch of the training data; or if `relative`, the last value and any stretch's changes."""

    neighbours: int = 0

    work = 0.1
    simplicity = 0.5
    steady = True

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
