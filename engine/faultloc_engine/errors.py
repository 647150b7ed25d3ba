"""The errors that the engine raises on purpose. Each message names the cause and the remedy."""


class EngineError(ValueError):
    """A model, a database or a request that the engine cannot use."""
