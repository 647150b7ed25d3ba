"""Runs made from what other tools gathered: coverage.py, LCOV or gcov for the lines, and JUnit XML for the outcomes."""

from .read import read_foreign

__all__ = ["read_foreign"]
