"""The front door: `infer` reads a model, evidence and a query, picks a method, and names the answer."""
