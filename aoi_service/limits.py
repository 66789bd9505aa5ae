"""The stated limits. docs/security.md lists them; each sits well above real use."""

MAX_DATAGRAM = 1200
"""Bytes in a UDP packet. IPv6 guarantees 1,280 with headers, which tunnels respect."""

MAX_TCP_PACKET = (1 << 20) + MAX_DATAGRAM
"""Bytes in a TCP packet: a value of 1 MiB and its envelope."""

MAX_TCP_FILL = 65_535
"""Bytes in a TCP packet that we send in format 2: Noise's limit for a message."""

MAX_VALUE = MAX_TCP_PACKET - 71
"""Bytes in a value and its name: 1 MiB, and the rest of what a TCP packet in format 1 holds."""

MAX_META = 1 << 16
"""Bytes of metadata with a value."""

MAX_PREFACE = 26
"""Bytes that a subscription puts before that."""

MAX_REMOVAL_META = 256
"""Bytes of metadata that are kept with a removal. More is ignored."""

MAX_FRAMES = 250
"""Frames in a packet, so that an ACK can refuse each and still be small."""

MAX_NAME = 255
"""Bytes of UTF-8 in a stream's name."""

MAX_DEPTH = 64
"""Arrays and maps inside one another, in a value."""

MAX_STREAMS = 100_000
"""Streams at one receiver."""

MAX_STREAMS_PER_SENDER = 20_000
"""Streams from one sender, so that no sender can take all the room."""

MAX_LINKS = 8
"""Links of one sender."""

MAX_HEALTH_FRAME = 512
"""Bytes in one report of a sender's health."""

MAX_PARTS = 1024
"""Streams of one sender whose sources' parts of the age a receiver keeps, as it was told them."""

MAX_IDS = 2 * MAX_STREAMS_PER_SENDER
"""Stream ids on one connection, counting those that were just removed."""

MAX_BASES = 256
"""Values of one stream that a receiver keeps as bases: 2.5 s of round trip at 100 a second."""

MAX_BASE_BYTES = 48 << 20
"""Bytes of ids and bases on one connection. Past it, values cross whole."""

MAX_PARTIALS = 256
"""Updates of one stream that are half arrived."""

MAX_PARTIAL_BYTES = 16 << 20
"""Bytes of half-arrived updates on one connection. A sender keeps to half of this."""

MAX_OPENED_BYTES = 4 << 20
"""Bytes of half-arrived updates that one packet may begin, since clearing their room takes time."""

MAX_INBOX_BYTES = 192 << 20
"""Bytes of ids, bases and half-arrived updates in all. Past it, the largest connections end."""

MAX_REMOVED = 20_000
"""Removed streams that a receiver remembers, so that a late update cannot bring one back."""

MAX_STORED = 512 << 20
"""Bytes in all the newest values and their metadata at one receiver."""

MAX_BRIEF_SENDERS = 2048
"""Departed senders that fed their streams for under a minute, and whose streams are still kept."""

MAX_CONNECTIONS = 20_000
"""Connections at one receiver."""

MAX_KEYS = 100_000
"""Key files in one folder."""

MAX_HEARTBEAT = 12 * 3600.0
"""Seconds between a sender's heartbeats that a receiver believes. One that is slower than that
may have to connect again."""

MAX_WAITING_BYTES = 8 << 20
"""Bytes of datagrams that wait for their key's turn: as many as a socket's buffer holds."""

MAX_TCP_BUFFERED = 128 << 20
"""Bytes that TCP clients have sent, and that are not yet dealt with."""

MAX_HALF_OPEN = 4096
"""Handshakes that were answered and not yet confirmed."""

MAX_HANDSHAKE_RATE = 1000
"""New handshakes a second. Each costs two X25519 operations, which established streams wait for."""

MAX_TCP_STRANGERS = 2048
"""TCP clients that have not yet sent an authentic packet."""

MAX_TCP_BULKY = 32
"""Of those, the ones that are in the middle of a packet larger than a datagram."""

MAX_SUBSCRIBERS = 1000
"""Subscriptions at one receiver. A subscriber has one on each of its links."""

MAX_PATTERNS, MAX_PATTERN_BYTES = 100, 4096
"""Patterns of one subscriber, and their bytes together."""

MAX_PATTERN_SPAN = 1 << 15
"""Characters that a subscriber's `[a-z]` ranges cover together, which takes in all common Chinese
ones. Compiling a range visits each."""

MAX_SAME_HASH = 16
"""Keys of one map that may repeat another's hash. Each is compared with all before it."""

MAX_SUBSCRIBED = 500_000
"""Streams of all subscriptions together, each counted once for every subscription to it."""

SILENT_HEARTBEATS = 5
"""Missed heartbeats after which a link counts as down, and its streams' names are free."""

MAX_QUEUE_VALUES, MAX_QUEUE_BYTES = 10_000, 8 << 20
"""Values that wait in one queue, and their bytes with their metadata."""

MAX_SEGMENT_VALUES = 1000
"""Queued values that are compressed and sent as one."""

MAX_QUEUES = 1000
"""Queues of one sender. A receiver passes on as many for each key."""

MAX_RELAYED_QUEUES = 20_000
"""Queues of one subscriber. Past that, further ones share an order."""

MAX_QUEUED_BYTES = 256 << 20
"""Bytes of queued values that a receiver's readers have yet to take, and as many again for its
subscribers. A key may hold no more of them than are still free."""

MAX_UNREAD_BYTES = 16 << 20
"""Bytes of queued values that wait for a reader to open, by the same rule."""

MAX_AWAY = 600.0
"""Seconds for which a subscriber that is away has its queued values kept."""

MAX_ABSENT = 20_000
"""Senders that have gone, and whose places in their queues are remembered."""

MAX_ROUND_TRIP = 4.0
"""Seconds that an expiry which allows for the round trip is lengthened by, at the most."""
