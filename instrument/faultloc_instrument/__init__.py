"""Runs a project's tests, and gives back a `Run` and statement trees. It knows nothing of models or ranking."""
