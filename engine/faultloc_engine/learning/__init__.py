"""Learning from relational data: clusterings, the parameters and structure of graphical models, and rules."""
