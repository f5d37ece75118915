"""The errors that name a user's mistake or a damaged file, as opposed to a bug."""


class InputError(ValueError):
    """The curves, a parameter or a file cannot be used; the message says why."""


class TooFewCurvesError(InputError):
    """A fit got fewer complete curves than it needs."""


class StoreError(OSError):
    """A store is incomplete, damaged or from a newer release, or an output is taken."""


class ClusterError(OSError):
    """A cluster cannot be reached, or runs other software than the client."""


class InputWarning(UserWarning):
    """The input was used, but perhaps not as it was meant."""


class SkippedGroupWarning(UserWarning):
    """Some groups could not be fitted, so their curves have no depth."""


class LockedError(StoreError):
    """Another process is writing to the same output."""
