"""Answers from a part of the suite, in any language: which tests `--quick` runs, provisional answers, and Ctrl-C."""
