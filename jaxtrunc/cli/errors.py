"""The ways in which the command stops early."""


class UsageError(Exception):
    """A flag or a file is wrong. The exit status is 2, and no release was made."""


class FitFailed(Exception):
    """The rows gave no estimate. The exit status is 1, and the budget is spent."""


class OutputFailed(Exception):
    """A release was made, but not all that was asked was written. The exit status is 2."""
