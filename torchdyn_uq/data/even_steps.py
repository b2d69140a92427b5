"""The even grid that some stamps keep to, though a logger's jitter or their printing has moved them a little."""

from typing import NamedTuple

import numpy as np
import scipy

#: Stamps may be this share of a step from an even grid, or each step the second share from the usual one.
JITTER = 0.12
WANDER = 0.02
#: Fewer stamps than this can fit a grid to their precision by chance.
FEWEST_ROUNDED = 12
#: The precisions that dates are printed to, in nanoseconds: from a minute to a microsecond.
DATE_PRECISIONS = (60 * 10**9, *(10**power for power in range(9, 2, -1)))


class Grid(NamedTuple):
    """Each stamp's position, the step, and the share of a step by which two stamps may disagree about the grid."""

    positions: np.ndarray
    step: float
    slack: float = 0.0


def whole_steps(ticks: np.ndarray) -> Grid | None:
    """Fit a grid to integers that are on one exactly."""
    gaps = np.diff(ticks)
    usual = np.quantile(gaps, 0.5, method="lower")
    return (
        Grid((ticks - ticks[0]) // usual, int(usual)) if ticks.dtype.kind == "i" and not (gaps % usual).any() else None
    )


def fit_grid(ticks: np.ndarray, second: float) -> Grid | None:
    """Fit a grid to increasing numbers, of which some may be skipped. Return None if they keep to none.

    Args:
        second: 1 for plain numbers, and 10⁹ for dates in nanoseconds.
    """
    found = whole_steps(ticks) or _fit_with_jitter(ticks, second)
    if found is not None and found.positions[-1] == len(ticks) - 1 and not found.slack:
        return found
    rounded = _fit_with_rounding(ticks, second) if len(ticks) >= FEWEST_ROUNDED else None
    return rounded if rounded and (found is None or rounded.positions[-1] < found.positions[-1]) else found


def _positions(gaps: np.ndarray, tolerance: float) -> np.ndarray:
    """Number the stamps, in steps of the mean of the gaps that are near the usual one."""
    usual = np.quantile(gaps, 0.5, method="lower")
    typical = gaps[np.abs(gaps - usual) <= max(0.3 * usual, tolerance)].mean()
    steps = np.where(np.abs(gaps - typical) < tolerance, 1, np.maximum(np.rint(gaps / typical), 1))
    return np.concatenate([[0], np.cumsum(steps)]).astype(np.int64)


def _grid(positions: np.ndarray, slope: float, off: float, second: float) -> Grid:
    slack = float(off / slope) if off > 1e-6 * slope else 0.0
    return Grid(positions, _simplest_step(float(slope), off / positions[-1], second), slack)


def _fit_with_jitter(ticks: np.ndarray, second: float) -> Grid | None:
    """Fit a grid that the stamps miss by a small share of a step, or wander from slowly."""
    gaps = np.diff(ticks)
    positions = _positions(gaps, 0.0)
    since = (ticks - ticks[0]).astype(float)
    slope, _ = np.polyfit(positions, since, 1)
    off = np.ptp(since - positions * slope)
    if off <= 2 * JITTER * slope:
        return _grid(positions, slope, off, second)
    if np.abs(gaps - np.diff(positions) * slope).max() > WANDER * slope:
        return None
    return _grid(positions, slope, off, second)._replace(slack=2 * WANDER)


def _precision(ticks: np.ndarray, second: float) -> np.ndarray:
    """Find the unit of each stamp's last digit, whether they have a fixed number of decimals or of digits."""
    if second > 1:
        return np.full(len(ticks), float(next((unit for unit in DATE_PRECISIONS if not (ticks % unit).any()), 0)))
    values = ticks.astype(float)
    sizes = 10.0 ** np.floor(np.log10(np.maximum(np.abs(values), 1e-300)))

    def coarsest(leading: np.ndarray | float) -> np.ndarray | float:
        units = (leading * 10.0**-digits for digits in range(14))
        units = (x for x in units if np.max(x) <= 1.01 * np.diff(values).max())
        return next((x for x in units if np.allclose(values / x, np.rint(values / x), 1e-15, 1e-6)), 0.0)

    is_single = np.array_equal(values.astype(np.float32), values) and ticks.dtype.kind == "f"
    single = np.spacing(np.abs(values).astype(np.float32)) if is_single else np.zeros(len(ticks))
    return np.maximum(single, np.maximum(coarsest(sizes.max()), coarsest(sizes)))


def _fit_with_rounding(ticks: np.ndarray, second: float) -> Grid | None:
    """Fit a grid that passes every stamp to within half of its last digit."""
    gaps = np.diff(ticks)
    precision = _precision(ticks, second)
    unit = precision.max()
    positions = _positions(gaps, 1.001 * unit)
    since = (ticks - ticks[0]).astype(float)
    slope = since[-1] / positions[-1]
    if not 0 < unit < slope:
        return None
    if slope < 2 * unit:
        # A longer gap could as well be a skipped stamp. It is, among whole numbers, or unless both kinds are common.
        longer = int((gaps > 1.5 * unit).sum())
        if (second == 1 and unit >= 1) or min(longer, len(gaps) - longer) < FEWEST_ROUNDED:
            return None

    def misfit(step: float) -> float:
        errors = since - positions * step
        return float((errors - precision / 2).max() - (errors + precision / 2).min())

    best = scipy.optimize.minimize_scalar(
        lambda shift: misfit(slope + shift * unit / positions[-1]), bounds=(-1, 1), options={"xatol": 1e-4}
    )
    return _grid(positions, slope + best.x * unit / positions[-1], unit, second) if best.fun < 1e-3 * unit else None


def _simplest_step(step: float, doubt: float, second: float) -> float:
    """Return the simplest step, or rate, that is within the doubt of the one found."""
    for digits in range(1, 15):
        for simple in (float(f"{step / second:.{digits}g}") * second, second / float(f"{second / step:.{digits}g}")):
            if abs(simple - step) <= doubt + 1e-13 * step:
                return int(simple) if second > 1 and simple == int(simple) else simple
    return step


def has_own_step(steps: np.ndarray) -> bool:
    """Whether stamps that are so many known steps apart have another step. Three or fewer may just skip some."""
    return bool(steps.min() < 0.5 or (steps.min() > 1.5 and len(steps) > 2))


def on_known_step(ticks: np.ndarray, step: float, slack: float) -> np.ndarray | None:
    """Return the stamps' positions on a known step, if they keep to it and show no longer step of their own."""
    gaps = np.diff(ticks) / step
    steps = np.where(np.abs(gaps - 1) <= slack, 1, np.rint(gaps))
    if has_own_step(steps) or (np.abs(gaps - steps) > slack).any() or np.abs(np.cumsum(gaps - steps)).max() > 2 * slack:
        return None
    return np.concatenate([[0], np.cumsum(steps)]).astype(np.int64)
