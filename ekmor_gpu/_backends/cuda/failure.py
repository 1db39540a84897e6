"""How a device solver says that the next one should try."""


class SolverFailure(Exception):
    """The message completes the sentence "it was given up because ..."."""
