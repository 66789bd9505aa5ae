"""The exception tree. Each message is one line that names the cause and, where known, the fix."""


class AoiError(Exception):
    """The base of every error that aoi raises on purpose. The command exits 1."""


class InputError(AoiError, ValueError):
    """An argument, setting, file or value is unusable as given. The command exits 2."""


class NetworkError(AoiError, OSError):
    """A socket could not be opened, such as on a port that is in use."""


class RefusedError(AoiError):
    """The receiver answered, and will not take a stream."""


class QueueFullError(InputError):
    """A queued stream's queue is at its limit, so the value was not published."""


class ExpiredError(AoiError):
    """A value's time ran out, and it will never be handed over from now on.

    It is `in_doubt` if it was sent and no answer came, so that it may have been taken in time.
    """

    def __init__(self, message: str, in_doubt: bool = False) -> None:
        super().__init__(message)
        self.in_doubt = in_doubt
