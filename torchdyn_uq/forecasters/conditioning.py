"""Any of our processes, conditioned on other rows once the search that made it is gone."""

from collections.abc import Callable, Mapping

from ..candidates.hidden import Hidden
from ..candidates.local import Local
from ..core.escapes import Domain
from ..core.process import Process
from ..core.wrapper import Wrapper
from ..data.trajectories import Trajectories
from ..dynamics.circular import Unrolled
from ..dynamics.guarded import Guarded, guarded
from ..dynamics.hidden import HiddenState
from ..dynamics.local import LocalTransition
from ..dynamics.pooled import Pooled
from ..dynamics.regressed import Regressed
from ..dynamics.shifts import Shifted
from ..dynamics.windows import WindowRegression
from ..selection.search import UNSUITABLE
from ..support.errors import warn

Conditioner = Callable[[Process, Trajectories], Process]


def _member(member: Process, name: str, data: Trajectories, own: Conditioner | None) -> Process:
    if own is not None and isinstance(member, Unrolled):
        return member.around(_member(member.inner, name, member.seen_by_inner(data), own))
    try:
        return conditioned(member, data) if own is None else own(member, data)
    except UNSUITABLE as error:
        warn(f"The member {name!r} could not be conditioned on the new rows, and stays as it was: {error}")
        return member


def conditioned(process: Process, data: Trajectories, own: Mapping[str, Conditioner] | None = None) -> Process:
    """With its hyperparameters held. `own` conditions those of a pool's members that are the user's, by name."""
    match process:
        case Pooled():
            parts = zip([*process.processes, process.stand_in], process.names, strict=False)
            members = [_member(part, name, data, (own or {}).get(name)) for part, name in parts if part is not None]
            stand_in = None if process.stand_in is None else members.pop()
            return process.changed(members=members, stand_in=stand_in)
        case Shifted():
            return process.at_level_of(data).around(conditioned(process.inner, process.seen_by_inner(data), own))
        case Wrapper() if not isinstance(process, Regressed):
            return process.around(conditioned(process.inner, process.seen_by_inner(data), own))
        case HiddenState():
            return Hidden(1).refit_transition(process, data)
        case LocalTransition():
            return Local.of(process).refit_transition(process, data)
        case WindowRegression():
            return process.refit(data, new_box=True)
    return process.refit(data) or process


def refenced(process: Process, data: Trajectories) -> Process:
    """With each fence round these rows, so that no chain is sent back to where the system no longer is."""
    if isinstance(process, Pooled):
        return process.changed(members=[refenced(member, data) for member in process.processes])
    if isinstance(process, Guarded):
        fresh = guarded(process.inner, data, process.escapes.action)
        return process.changed(domain=fresh.domain if isinstance(fresh, Guarded) else Domain.around(data))
    if isinstance(process, Wrapper):
        return process.around(refenced(process.inner, process.seen_by_inner(data)))
    return process
