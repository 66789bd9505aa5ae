"""One handshake's keys: the half that sends data, and the half that receives it."""
