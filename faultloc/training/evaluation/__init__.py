"""Measuring models on bugs that they were not trained on."""
