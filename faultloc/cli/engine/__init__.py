"""`faultloc engine`: the relational engine's own commands. Each imports the engine only when it runs."""

import typer

from . import cluster, decide, infer, learn

app = typer.Typer(name="engine", help="Inference, decisions and learning on relational models.", no_args_is_help=True)
app.command()(infer.infer)
app.command()(decide.decide)
app.command()(learn.learn)
app.command()(cluster.cluster)
