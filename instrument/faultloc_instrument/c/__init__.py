"""The collector for C: an instrumented build in a private copy, and one process with its own counters for each test."""
