"""The DMD operator: its least-squares fit, its spectrum and its noise."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...core.process import Origin
from ...core.readout import Readout
from ...data.trajectories import Trajectories, nonzero, to_complex, to_real
from ...linear.svd import Decomposition, least_squares_variance, real_matrix
from ...support.checks import require_memory
from ...support.errors import InputError
from ...support.module import Float64Module
from .lifts import Lift
from .process import LinearTransition


class Spectrum(Float64Module, tag="spectrum"):
    """The reduced operator and what is needed to report on it. Complex values are kept as real columns.

    Args:
        reduced: (rank, rank) Ã, with next = Ã @ current.
        images: (rank, state) the newest snapshot that each reduced coordinate leads to.
        inputs: (control + intercept, state) likewise for the controls and the intercept.
        scores: (time, rank) the reduced coordinates of the first trajectory.
    """

    reduced: Tensor
    images: Tensor
    inputs: Tensor
    scores: Tensor

    def __init__(self, reduced: Tensor, images: Tensor, inputs: Tensor, scores: Tensor, is_complex: bool) -> None:
        super().__init__()
        self.hold(reduced=to_real(reduced), images=to_real(images), inputs=to_real(inputs), scores=to_real(scores))
        self.is_complex = is_complex

    def own(self, name: str) -> Tensor:
        """A stored array, complex if the data was."""
        values: Tensor = getattr(self, name)
        return to_complex(values) if self.is_complex else values

    def eigen(self) -> tuple[Tensor, Tensor]:
        """Eigenvalues of Ã by decreasing modulus, and its eigenvectors in columns."""
        values, vectors = torch.linalg.eig(self.own("reduced"))
        order = values.imag.argsort(descending=True, stable=True)
        order = order[values.abs()[order].argsort(descending=True, stable=True)]
        return values[order], vectors[:, order]

    def describe(self) -> dict[str, object]:
        return {"rank": len(self.reduced), "spectral radius": float(f"{self.eigen()[0].abs().max():.6g}")}


@dataclass(frozen=True, eq=False)
class Snapshots:
    """Lifted pairs. Without lags or a dictionary, those of one trajectory are views of the data.

    Attributes:
        before, after: (pair, lifted).
        drive: (pair, control + intercept).
        newest: (pair, state) the snapshot that each pair ends on.
    """

    before: Tensor
    after: Tensor
    drive: Tensor
    newest: Tensor
    origins: Tensor

    @classmethod
    def of(cls, data: Trajectories, lift: Lift, stride: int, intercept: bool, model: str) -> "Snapshots":
        """Every `stride`-th transition of each trajectory."""
        origins = data.require_pairs(lift.lags, 2, model)
        origins = origins[(data.depths[origins] - lift.lags + 1) % stride == 0]
        if len(origins) < 2:
            raise InputError(f"Too few rows: stride={stride} leaves {len(origins)} transition. Lower the stride.")
        if lift.lags == stride == len(data.lengths) == 1 and not data.has_gaps:
            lifted = lift(data.states[:, None])
            before = lifted[:-1]
            after = lifted[1:]
            newest = data.states[1:]
        else:
            size = len(origins) * (2 * lift.lags + 1) * data.states.shape[1]
            require_memory(size, f"Stacking {lift.lags} lags", "Use fewer lags or a longer stride.", origins.device)
            before, after = (lift(data.windows(origins + k, lift.lags)) for k in (0, 1))
            newest = data.states[origins + 1]
        newest = newest if lift.shift is None else newest - lift.shift
        if lift.dictionary is not None and not (before.isfinite().all() and after.isfinite().all()):
            raise InputError("The dictionary returned NaN or infinity on the training data. Use one that is finite.")
        drive = torch.nn.functional.pad(data.controls[origins], (0, int(intercept)), value=1.0).to(before.dtype)
        return cls(before, after, drive, to_complex(newest) if lift.is_complex else newest, origins)


@dataclass(frozen=True, eq=False)
class ReducedPairs:
    """The regression of each next reduced state on the current one and the inputs.

    Attributes:
        encoder: (lifted, rank) the leading singular vectors.
        scores, ahead: (pair, rank) the reduced states before and after each step.
        regressors, solver: (pair, rank + input) the scores and the inputs, and the pseudo-inverse of that.
    """

    encoder: Tensor
    scores: Tensor
    ahead: Tensor
    regressors: Tensor
    solver: Tensor

    @classmethod
    def of(cls, pairs: Snapshots, svd: Decomposition) -> "ReducedPairs":
        """Project the pairs on a decomposition of their first snapshots."""
        scores = svd.left * svd.values
        regressors = torch.cat([scores, pairs.drive], 1)
        norms = regressors.norm(dim=0).clamp_min(1e-300)
        solver = torch.linalg.pinv(regressors / norms, rtol=1e-13) / norms[:, None]
        return cls(svd.right.mH, scores, (svd.right @ pairs.after.mH).mH.resolve_conj(), regressors, solver)

    @cached_property
    def dynamics(self) -> Tensor:
        """(rank + input, rank) the coefficients."""
        return self.solver @ self.ahead

    @cached_property
    def errors(self) -> Tensor:
        """(pair, rank) the residuals."""
        return self.ahead - self.regressors @ self.dynamics

    def left_out_errors(self, targets: Tensor) -> Tensor:
        """Where the regression fits every pair exactly, find the error on each of the fit to all the others."""
        precision = torch.linalg.pinv(self.regressors @ self.regressors.mH, hermitian=True)
        return precision @ targets / nonzero(precision.diagonal().real)[:, None]


def triangular_root(residuals: Tensor) -> Tensor:
    """A matrix R with at most as many rows as columns, and RᵀR = residualsᵀ residuals."""
    return torch.linalg.qr(residuals, mode="r").R


def fit_operator(data: Trajectories, lift: Lift, pairs: Snapshots, regression: ReducedPairs) -> LinearTransition:
    """Exact DMD, Â = Y₂ V D⁻¹ Uᴴ, with controls and an intercept by joint least squares.

    The latent state is the reduced state, followed by the newest snapshot where that is small,
    so that the residuals keep their full covariance. For wide data it is followed by the
    regression's inputs instead, and what the modes cannot express is independent noise in each coordinate.
    """
    scores, regressors = regression.scores, regression.regressors
    dynamics, errors = regression.dynamics, regression.errors
    size = scores.shape[1]
    width = pairs.newest.shape[1]
    is_wide = len(scores) > regressors.shape[1] and width > max(64, 2 * size)
    # The part of a wide snapshot's error that the reduced error explains goes with it.
    cut = 1e-13 * float(scores[:, 0].norm())
    unmix = torch.linalg.pinv(errors, atol=cut, rtol=1e-10) if is_wide else errors.mT[:0]
    visible = torch.cat([regression.solver, unmix - unmix @ regressors @ regression.solver]) @ pairs.newest
    images = visible[: regressors.shape[1]]
    df = max(1, len(scores) - regressors.shape[1])
    if len(scores) <= regressors.shape[1]:
        # No residual is left, so all that the other pairs fail to predict of a snapshot counts as its noise.
        carried = torch.eye(len(images), dtype=scores.dtype, device=scores.device)
        noise = to_real(regression.left_out_errors(pairs.newest)).square().mean(0).sqrt()
        errors = torch.cat([errors, torch.zeros_like(regressors)], 1)
    elif not is_wide:
        carried = images
        visible = torch.eye(width, dtype=scores.dtype, device=scores.device)
        noise = None
        errors = torch.cat([errors, pairs.newest - regressors @ images], 1)
    else:
        carried = torch.eye(len(images), len(visible), dtype=scores.dtype, device=scores.device)
        variance = least_squares_variance(pairs.newest, torch.cat([regressors, errors], 1), visible)
        noise = (variance * len(scores) / max(1, df - size)).sqrt()
        errors = torch.cat([errors, torch.zeros_like(regressors), errors], 1)
    coefficients = torch.cat([dynamics, carried], 1)
    extra = carried.shape[1]
    controls = data.controls.shape[1]
    # The modes' amplitudes come from the first unbroken run of pairs.
    steps = pairs.origins.diff(prepend=pairs.origins[:1])
    first = (steps <= steps[1:].min()).cumprod(0).bool() & (data.owners[pairs.origins] == data.owners[pairs.origins[0]])
    path = torch.cat([scores[first], regression.ahead[first][-1:]])
    return LinearTransition(
        lift,
        real_matrix(regression.encoder),
        real_matrix(torch.nn.functional.pad(coefficients[:size], (0, 0, 0, extra))),
        to_real(coefficients[size : size + controls]),
        to_real(coefficients[size + controls :].sum(0)),
        triangular_root(to_real(errors)) / df**0.5,
        Readout(real_matrix(torch.nn.functional.pad(visible, (0, 0, size, 0))), lift.shift, noise),
        Spectrum(dynamics[:size].mT, images[:size], images[size:], path, lift.is_complex),
    )


class PaperTransition(LinearTransition, tag="paper_linear"):
    """The conventions behind the paper's tables.

    The mean shifts each predicted snapshot into the lag window, while the variance iterates the
    whole augmented operator. The state is therefore two windows: the mean's, and the deviation from it.
    """

    def filter_history(self, past: Tensor, controls: Tensor) -> Origin:
        window = past[:, -self.lags :].flatten(1)
        return Origin(torch.cat([window, torch.zeros_like(window)], 1))


def fit_paper_operator(lift: Lift, pairs: Snapshots, fitted: LinearTransition, first: Tensor) -> PaperTransition:
    """The modal operator Re(Φ Λ Φ⁺), and the paper's Σ̂, which includes the first snapshot."""
    size = pairs.before.shape[1]
    width = pairs.newest.shape[1]
    require_memory(30 * size**2, f"The paper's dense operator on {size:,} coordinates", "Use the default estimator.")
    values, vectors = fitted.details.eigen()
    scores = pairs.before @ fitted.encoder
    modes = (torch.linalg.pinv(scores) @ pairs.after).mT.to(vectors.dtype) @ vectors
    operator = ((modes * values) @ torch.linalg.pinv(modes)).real.mT
    errors = torch.cat([first, pairs.after - pairs.before @ operator])
    eye = torch.eye(size, dtype=operator.dtype, device=operator.device)
    shifted = torch.cat([eye[:, width:], operator[:, -width:]], 1)
    newest = eye[:, -width:]
    root = torch.nn.functional.pad(triangular_root(errors) / len(errors) ** 0.5, (size, 0))
    matrix = torch.block_diag(shifted, operator)
    readout = Readout(torch.cat([newest, newest]))
    return PaperTransition(lift, eye[:0], matrix, matrix[:0], matrix[0] * 0, root, readout, fitted.details)
