"""The error of work that could not be done."""


class CorbaError(Exception):
    """The input was good, but what it asks for could not be done."""
