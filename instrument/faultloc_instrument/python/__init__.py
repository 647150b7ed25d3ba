"""Collecting a run from a Python project: `collect.collect_python`."""
