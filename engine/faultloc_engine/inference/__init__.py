"""Inference on factor graphs, and the `infer` function that chooses among the methods."""
