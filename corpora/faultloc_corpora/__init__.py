"""Labelled bugs: mined from git, seeded, stored; and the demo projects. It knows nothing of models or ranking."""
