"""Sizes a gated pod, pins it and lifts the gate. The stock scheduler then binds it, and stays the judge."""

from semiflex.api import names
from semiflex.api.quantity import format_cpu
from semiflex.api.schema import Json
from semiflex.control.app_view import Member
from semiflex.control.cluster import Kind
from semiflex.control.eligibility import REQUIRED_AFFINITY
from semiflex.control.overflow import confinement
from semiflex.control.requests import NOTHING
from semiflex.control.resizes import request_for, resize
from semiflex.control.starts import Start
from semiflex.control.turn import Turn
from semiflex.control.weights import deletion_cost, precise_time
from semiflex.control.writes import Action, Event, Verb, write_to


def place_pods(turn: Turn, starts: list[Start], vacancies: int) -> None:
    """`vacancies` is how many more pods the Deployment wants. A pod beyond that would cost us another."""
    gated = list(turn.roles.gated)
    # A lost pod is made good from the template that is known to work.
    proven = any(member.ready and not member.outdated for member in turn.app.members)
    gated.sort(key=lambda member: (member.outdated == proven, -member.revision, member.name))
    for start in starts:
        member = next((each for each in gated if not (start.surge and each.outdated)), None)
        if member is None or not (start.surge or vacancies > 0):
            turn.wait("WaitingForPod", "The Deployment has yet to create a pod.")
        elif turn.may(Action.PLACE) and _place(turn, member, start):
            gated.remove(member)
            vacancies -= not start.surge


def _place(turn: Turn, member: Member, start: Start) -> bool:
    app, request = turn.app, request_for(turn.app, member, start.share)
    need = member.footprint.around(request)
    annotations = {
        names.PLACED_AT: precise_time(turn.now),
        names.DELETION_COST: str(deletion_cost(0, has_twin=False)),
    }
    if start.node is None:
        term = confinement(turn, need)
    else:
        # The ledger holds what the template needs. This pod may be of an earlier template.
        beyond = (need - app.cost(start.share)) | NOTHING
        if not turn.ledger.free(start.node).covers(beyond):
            turn.wait(
                "WaitingForRoom", f"The pod {member.name} is too large for what is free on {start.node}."
            )
            return False
        turn.ledger.claim(start.node, beyond, owed=False)
        turn.claims.append((start.node, need))
        term = {"matchFields": [{"key": "metadata.name", "operator": "In", "values": [start.node]}]}
        annotations[names.PLACED_ON] = start.node
    if start.replaces:
        annotations[names.REPLACES] = start.replaces.uid
    spec: Json = {"schedulingGates": [{"name": names.GATE, "$patch": "delete"}]}
    if any(term.values()):
        spec["affinity"] = {
            "nodeAffinity": {REQUIRED_AFFINITY: {"nodeSelectorTerms": _narrowed(member, term)}}
        }
    if request != member.main.request:
        turn.writes.append(resize(app, member, start.share, Action.PLACE))
    where = f"on {start.node}" if start.node else "without a node"
    event = Event(
        "Placed", f"Placed the pod {member.name} {where} with {format_cpu(start.share)} CPU: {start.why}."
    )
    body = {"metadata": {"annotations": annotations}, "spec": spec}
    turn.writes.append(write_to(member.pod, Kind.POD, Action.PLACE, Verb.PATCH, body, event))
    turn.moves += start.move
    return True


def _narrowed(member: Member, ours: Json) -> list[Json]:
    """The API server lets a gated pod's terms grow, but not be replaced. An empty term matches no node."""
    return [
        {
            key: both
            for key in ("matchExpressions", "matchFields")
            if (both := [*term.get(key, ()), *ours.get(key, ())])
        }
        if term or not member.pod.terms
        else term
        for term in member.pod.terms or ({},)
    ]
