"""The errors that the engine raises on purpose. Each message names the cause and the remedy."""


class EngineError(ValueError):
    """A model, a database or a request that the engine cannot use."""


class FormatError(EngineError):
    """A file or a text that cannot be read. The message starts with the place, as `file:line`."""


class ModelError(EngineError):
    """A declaration, a formula or a fact that does not fit the rest of the model."""


class ContradictionError(EngineError):
    """Evidence and hard constraints that leave no possible world."""


class TooLargeError(EngineError):
    """Work that was refused beforehand because it would not fit in memory or finish."""


class NotLiftableError(EngineError):
    """A model that the rules of lifted counting do not solve."""


def no_possible_world() -> ContradictionError:
    return ContradictionError(
        "No world satisfies both the evidence and the hard constraints. Correct the evidence, or soften a constraint."
    )
