"""Where training starts: the given members, after calibration."""

from typing import NamedTuple

from ...optim.origin import Origin, find_origins
from ...optim.trainer import REFIT_SEED, Trainer
from ...sets.member import Member
from ...sets.population import Population


class Start(NamedTuple):
    origin: Origin
    parents: Population


def find_starts(trainer: Trainer, front: Population) -> list[Start]:
    """Return one for each origin of the most central member.

    The first has all of the ``front``, in which calibration may have replaced that member. Any
    other has only its origin, so that a range test shows what training reaches from there.
    """
    problem, places = trainer.problem, front.values.argsort(0).argsort(0)
    centre = front.rows(places.max(1).argmin(keepdims=True))
    (member,) = centre.members

    def fitted(origin: Origin) -> Member | None:
        if origin.point is member.point and not problem.function.written:
            return None
        # Trained members have buffers that fit the data, so what they are compared with must too.
        return problem.refit(member._replace(point=origin.point), REFIT_SEED)

    def calibrated() -> list[tuple[Origin, Member | None]]:
        return [(x, fitted(x)) for x in find_origins(problem, member, calibrates=trainer.is_ours)]

    first, *others = (
        Start(origin, trainer.scorer.score([moved] if moved else [], counted=False).front())
        for origin, moved in problem.ranks.lead(calibrated, member.point.device)
    )
    parents = front.without(centre).merge(first.parents) if first.parents else front
    return [first._replace(parents=parents), *(other for other in others if other.parents)]
