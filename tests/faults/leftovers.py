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
    bonded = {each.link: each for each in core.bonded}
    for link in working:
        own, sending, scheduler = bonded.get(link), link.sending, link.scheduler
        if own and now < own.awake_from:
            continue
        assert sending is not None
        decoder = receiver._connections[sending.connection.id].decoder
        slots = {s for s in core.slots.values() if not own or own.options.carries(s.name)}
        left = {
            "turns": scheduler.turns.keys() ^ slots,
            "tracks": sending.encoder._tracks.keys() - set(scheduler.turns.values()),
            "fragments": sending.encoder.carrying or sending.encoder._open_bytes,
            "owed values": sending.is_framed and any(t.owed for t in scheduler.turns.values()),
            "ready bytes": scheduler.backlog,
            "flights": sending.recovery.flights.newest,
            "half-arrived values": isinstance(decoder, Decoder) and decoder._partials,
        }
        if what := next((what for what, state in left.items() if state), None):
            return f"{what} are left over"
    return None
