"""State that neither end should still hold once all has been delivered."""

from aoi_service.protocol.connection.decoder import Decoder
from aoi_service.protocol.session.receiver import ReceiverCore
from aoi_service.protocol.session.sender import SenderCore
from aoi_service.protocol.session.sender_link import SenderLink


def left_over(
    core: SenderCore, working: list[SenderLink], receiver: ReceiverCore, now: float
) -> str | None:
    """An idle standby may keep what it was sending, since it sends nothing to finish it."""
    if core.outbox.ending:
        return "removals are left over"
    lanes = {member.lane.link: member.lane for member in core.members}
    for link in working:
        lane, sending, scheduler = lanes.get(link), link.transmitter, link.scheduler
        if lane and now < lane.awake_from:
            continue
        assert sending is not None
        inbox = receiver._connections[sending.connection.id].decoder
        slots = {s for s in core.slots.values() if not lane or lane.options.carries(s.name)}
        left = {
            "turns": scheduler.turns.keys() ^ slots,
            "tracks": sending.encoder._tracks.keys() - set(scheduler.turns.values()),
            "fragments": sending.encoder.carrying or sending.encoder._open_bytes,
            "ready bytes": scheduler.backlog,
            "flights": sending.recovery.flights.newest,
            "half-arrived values": isinstance(inbox, Decoder) and inbox._partials,
        }
        if what := next((what for what, state in left.items() if state), None):
            return f"{what} are left over"
    return None
