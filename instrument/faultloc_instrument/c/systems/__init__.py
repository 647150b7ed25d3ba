"""Build systems: how each builds a project, and how it lists the tests."""
