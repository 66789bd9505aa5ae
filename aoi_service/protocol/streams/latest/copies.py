"""What one link's sending does to the same stream's turn on the sender's other links.

`lag` is how much later a link delivers than the best one. Offer a turn to its scheduler after
each of these.
"""

import math

from aoi_service.protocol.streams.latest.turn import Turn


def went(now: float, turn: Turn, seq: int, lag: float) -> bool:
    """The turn's own link has sent `seq`. Says whether it is the first link to do so."""
    slot, fresh, turn.copies = turn.slot, seq > turn.seen, False
    if fresh:
        # A slower link leaves the next value to the best, for as long as that would still win.
        start = max(turn.not_before - slot.period - turn.yielded, now - slot.period / 2)
        _allow(turn, seq, min(start, now) + slot.period, lag)
    if slot.refusal is None:
        turn.not_before = turn.fresh_from
    return fresh


def begin(turn: Turn, first: Turn, lag: float) -> None:
    """The link of `first` has sent a new value, of which `turn` now owes a copy."""
    _allow(turn, first.seen, first.fresh_from - first.yielded, lag)
    turn.owed = turn.missed = turn.copies = True
    turn.passed = False
    if turn.slot.refusal is None:
        turn.not_before = -math.inf


def _allow(turn: Turn, seq: int, fresh_from: float, lag: float) -> None:
    turn.seen, turn.yielded = seq, min(lag, turn.slot.period)
    turn.fresh_from = fresh_from + turn.yielded


def end(turn: Turn) -> None:
    """Whatever it sends next is a new value, which waits for the stream's limit."""
    held_back = -math.inf if turn.copies and turn.slot.refusal is None else turn.not_before
    turn.copies, turn.not_before = False, max(held_back, turn.fresh_from)


def cover(now: float, turn: Turn, born: float, trust: float) -> None:
    """Another link's copy should arrive, with a chance of `trust`, before this link's could."""
    if turn.held == -math.inf:
        turn.held = born
    elif born > turn.held:
        turn.held += trust * (born - turn.held)
    if not turn.carrying:
        turn.last_sent = now


def taken(turn: Turn, seq: int, born: float) -> bool:
    """Another link's copy was acknowledged. Says whether the turn's place may have changed."""
    slot = turn.slot
    turn.held, turn.before = max(turn.held, born), max(turn.before, born)
    if seq != slot.seq or slot.removed:
        return bool(turn.queued)
    turn.last_number, turn.missed, turn.owed = -1, False, turn.owed and slot.unsent
    end(turn)
    return True


def inherit(turn: Turn, witness: Turn) -> None:
    """A new connection owes nothing that another, to the same receiver, has had acknowledged."""
    slot = turn.slot
    if not (witness.owed or slot.unsent or slot.removed) and witness.last_number < 0:
        turn.owed, turn.missed, turn.held = False, False, witness.held
