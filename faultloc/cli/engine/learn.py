"""`faultloc engine learn`."""

from __future__ import annotations

import dataclasses
import json
import warnings
from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, TypeVar

import typer

from faultloc_engine.errors import EngineError

from ...reports.text import printable_lines
from ..terminal import progress_display, warn
from .shared import Format, FormatOption, SeedOption, print_json

if TYPE_CHECKING:
    from faultloc_engine.core.progress import Progress

_Estimator = TypeVar("_Estimator")


class Method(StrEnum):
    MLE = "mle"
    EM = "em"
    HILL_CLIMB = "hill-climb"
    STRUCTURAL_EM = "structural-em"
    CLOSED_FORM = "closed-form"
    IPF = "ipf"
    IPF_JT = "ipf-jt"
    EM_IPF = "em-ipf"
    PSEUDO_LIKELIHOOD = "pseudo-likelihood"
    LIKELIHOOD = "likelihood"
    FOIL = "foil"
    DECISION_TREE = "decision-tree"
    REGRESSION_TREE = "regression-tree"
    PROBABILITY_TREE = "probability-tree"
    RDN = "rdn"
    RDN_BOOST = "rdn-boost"
    BAGGED_BOOST = "bagged-boost"


_DIRECTED = (Method.MLE, Method.EM, Method.HILL_CLIMB, Method.STRUCTURAL_EM)
_UNDIRECTED = (Method.CLOSED_FORM, Method.IPF, Method.IPF_JT, Method.EM_IPF)
_WEIGHTS = (Method.PSEUDO_LIKELIHOOD, Method.LIKELIHOOD)
_BOOSTED = (Method.RDN_BOOST, Method.BAGGED_BOOST)
_FOR_GAPS = {Method.MLE: Method.EM, Method.HILL_CLIMB: Method.STRUCTURAL_EM} | dict.fromkeys(
    _UNDIRECTED[:3], Method.EM_IPF
)
_METHOD_HELP = (
    "Bayesian networks: mle, em, hill-climb, structural-em. Markov networks: closed-form, ipf, ipf-jt, em-ipf. "
    "Weights of a .mln: pseudo-likelihood, likelihood. Rules and trees: foil, decision-tree, regression-tree, "
    "probability-tree. Dependency networks: rdn, rdn-boost, bagged-boost."
)


class _Job(NamedTuple):
    method: Method
    declarations: Path
    data: list[Path]
    targets: list[str]
    output: Path
    settings: Sequence[str]
    seed: int
    progress: Progress

    @property
    def suffix(self) -> str:
        return self.output.suffix.lower()

    def make(self, kind: type[_Estimator], *arguments: Any, **given: Any) -> _Estimator:
        """An estimator with the user's settings. `given` holds those that the method and the files decide."""
        from faultloc_engine.core.names import suggestion

        fields: Any = dataclasses.fields(kind)  # type: ignore[arg-type]
        free = {f.name: f.default for f in fields if f.init and f.kw_only and f.name not in (*given, "seed")}
        for setting in self.settings:
            name, _, text = (part.strip() for part in setting.partition("="))
            if (name := name.replace("-", "_")) not in free:
                raise EngineError(f"{self.method} has no setting {name}. {suggestion(name, free)}")
            given[name] = _value(name, text, free[name])
        return kind(*arguments, seed=self.seed, **given)  # type: ignore[call-arg]


def learn(
    declarations: Annotated[
        Path,
        typer.Argument(
            metavar="DECLARATIONS", help="A .mln or a file of modes; for networks, a .bif, .uai or outline."
        ),
    ],
    data: Annotated[
        list[Path],
        typer.Option(metavar="DB...", help=".db files or srlearn folders; for networks, .csv files of samples."),
    ],
    method: Annotated[Method, typer.Option(metavar="NAME", help=_METHOD_HELP, show_choices=False)],
    output: Annotated[
        Path,
        typer.Option(metavar="MODEL", help="JSON, unless the name ends in .mln, .bif or .uai. Weights are a .mln."),
    ],
    more_data: Annotated[list[Path] | None, typer.Argument(hidden=True, metavar="")] = None,
    target: Annotated[list[str] | None, typer.Option(metavar="PRED[,PRED]", help="What to predict.")] = None,
    modes: Annotated[Path | None, typer.Option(metavar="FILE", help="Modes, instead of deriving them.")] = None,
    recursive: Annotated[bool, typer.Option("--recursive", help="Let trees use the target's other atoms.")] = False,
    combined: Annotated[bool, typer.Option("--combined", help="Show a boosted model as one tree.")] = False,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="A setting of the method, like n_trees=50. May be repeated."),
    ] = None,
    seed: SeedOption = 0,
    output_format: FormatOption = Format.TABLE,
) -> None:
    """Learn tables, structure, weights, rules or trees from data. `infer` reads the result."""
    paths = [*data, *(more_data or ())]
    targets = list(dict.fromkeys(name.strip() for names in target or () for name in names.split(",") if name.strip()))
    if not output.parent.is_dir() or output.is_dir():
        raise EngineError(f"Cannot write {output}. Give the name of a file in a folder that exists.")
    if output.exists() and any(path.exists() and output.samefile(path) for path in (declarations, *paths)):
        raise EngineError(f"{output} is one of the inputs, and would be lost. Give --output another name.")
    tabular = method in (*_DIRECTED, *_UNDIRECTED)
    exports = (".bif", ".uai") if method in _DIRECTED else (".uai",) if tabular else (".mln",)
    if output.suffix.lower() in {".bif", ".uai", ".mln"}.difference(exports):
        raise EngineError(f"{method} cannot write a {output.suffix} file. Use .json or {' or '.join(exports)}.")
    unused = {
        "--target": targets and tabular,
        "--modes": modes and (tabular or method in _WEIGHTS),
        "--recursive": recursive and (tabular or method in (*_WEIGHTS, Method.FOIL, Method.REGRESSION_TREE)),
        "--combined": combined and (method not in _BOOSTED or recursive or len(targets) > 1),
    }
    for flag in (flag for flag, wrong in unused.items() if wrong):
        raise EngineError(f"{flag} does not apply to {method}{' on a network' * (method in _BOOSTED)}. Leave it out.")

    with progress_display() as progress, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        job = _Job(method, declarations, paths, targets, output, settings or (), seed, progress)
        if tabular:
            model: Any = _learn_tables(job)
        else:
            model = _learn_weights(job) if method in _WEIGHTS else _learn_rules(job, modes, recursive, combined)
    notes = list(dict.fromkeys(str(warning.message) for warning in caught))
    for note in notes:
        warn(note)
    if output_format is Format.JSON:
        print_json(
            {
                "method": method.value,
                "output": str(output),
                "model": str(model).split("\n"),
                "converged": bool(getattr(model, "converged_", True)),
                "history": getattr(model, "history_", []),
                "warnings": notes,
            }
        )
    else:
        print(printable_lines(f"{model}\n\nSaved to {output}."))


def _learn_tables(job: _Job) -> object:
    from faultloc_engine.formats.bif import write_bif
    from faultloc_engine.formats.uai import write_uai
    from faultloc_engine.learning.graphical import BayesianNetwork, MarkovNetwork, Samples, read_structure

    structure = read_structure(job.declarations)
    model: BayesianNetwork | MarkovNetwork
    if job.method in _DIRECTED:
        search = job.method in (Method.HILL_CLIMB, Method.STRUCTURAL_EM)
        model = job.make(BayesianNetwork, structure.parents, states=structure.states, search=search)
    else:
        fitting = "auto" if job.method is Method.EM_IPF else job.method.value
        model = job.make(MarkovNetwork, structure.scopes, states=structure.states, method=fitting)
    samples = Samples.read(*job.data, states=structure.states)
    declared = {*structure.states, *(name for scope in structure.scopes for name in scope)}
    for name, gaps in zip(samples.states, (samples.codes < 0).sum(axis=0).tolist(), strict=True):
        if gaps and job.method in _FOR_GAPS:
            raise EngineError(
                f"{name} has no value in {gaps:,} of the {len(samples):,} samples, and {job.method} needs complete "
                f"data. Check the column, or use --method {_FOR_GAPS[job.method]}."
            )
        if gaps == len(samples):
            warnings.warn(f"{name} has no value in the data, so it is a hidden variable.", stacklevel=1)
        if name not in declared:
            warnings.warn(f"The column {name} is not in {job.declarations}, and joins as a variable.", stacklevel=1)
    model.fit(samples, job.progress)
    if job.suffix in (".bif", ".uai"):
        (write_bif if job.suffix == ".bif" else write_uai)(model.to_graph(), job.output)
    else:
        model.save(job.output)
    return model


def _learn_weights(job: _Job) -> object:
    from faultloc_engine import MLN
    from faultloc_engine.learning.relational.inputs import read_training
    from faultloc_engine.learning.weights import WeightLearner

    training = read_training(job.declarations, job.data, job.targets)
    if not isinstance(training.schema, MLN):
        raise EngineError(f"{job.declarations} holds modes, and {job.method} needs formulas. Give a .mln file.")
    learner = job.make(WeightLearner, training.schema, method=job.method.value, targets=training.targets)
    learner.fit(training.databases, job.progress).save(job.output)
    return learner


def _learn_rules(job: _Job, modes_file: Path | None, recursive: bool, combined: bool) -> object:
    from faultloc_engine import write_mln
    from faultloc_engine.learning import relational
    from faultloc_engine.learning.relational.inputs import read_training
    from faultloc_engine.learning.relational.prolog import read_modes

    training = read_training(job.declarations, job.data, job.targets)
    joint = recursive or job.method is Method.RDN or (job.method in _BOOSTED and len(training.targets) > 1)
    if not training.targets or (len(training.targets) > 1 and (combined or not joint)):
        names = ", ".join(training.targets or list(training.schema.predicates)[:20])
        raise EngineError(f"{job.method} needs a predicate to predict. Give --target with one of: {names}.")
    kind: Any = {
        Method.FOIL: relational.FOIL,
        Method.DECISION_TREE: relational.DecisionTree,
        Method.REGRESSION_TREE: relational.RegressionTree,
        Method.PROBABILITY_TREE: relational.ProbabilityTree,
        Method.RDN: relational.ProbabilityTree,
    }.get(job.method, relational.RDNBoost)
    if job.method is Method.BAGGED_BOOST:
        job = job._replace(settings=["n_bags=10", "n_trees=10", *job.settings])
    modes = read_modes(modes_file) if modes_file else training.modes
    learners = [job.make(kind, name, modes=modes) for name in training.targets]
    model = relational.DependencyNetwork(learners) if joint else learners[0]
    model.fit(training.databases, job.progress)
    if job.suffix != ".mln":
        model.save(job.output)
    else:
        try:
            formulas = model.to_mln()
        except EngineError as error:
            model.save(spare := job.output.with_name(job.output.name + ".json"))
            raise EngineError(f"{error} The model is now in {spare}, which `infer` reads.") from None
        write_mln(formulas, job.output)
    return learners[0].combined(training.databases) if combined else model


def _value(name: str, text: str, default: object) -> object:
    """A setting's value, read as the kind of thing that its default is."""
    if isinstance(default, str | tuple):
        return text if isinstance(default, str) else [word.strip() for word in text.split(",") if word.strip()]
    try:
        value = json.loads(text.lower().replace("none", "null"))
    except (ValueError, RecursionError):
        value = text
    if isinstance(value, bool) != isinstance(default, bool):
        raise EngineError(f"{name} is {text!r}. Give {'true or false' if isinstance(default, bool) else 'a number'}.")
    return value
