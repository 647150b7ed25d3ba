"""`infer`: the one entry to every model and every method of inference."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, get_args

from faultloc_engine.core.factor_graph import FactorGraph
from faultloc_engine.core.names import suggestion
from faultloc_engine.core.progress import Progress, silent
from faultloc_engine.errors import EngineError, NotLiftableError, TooLargeError
from faultloc_engine.formats.evidence import Facts
from faultloc_engine.inference.elimination import TooWideError
from faultloc_engine.mln.evidence import Evidence
from faultloc_engine.mln.model import MLN
from faultloc_engine.queries import algorithms, best_world
from faultloc_engine.queries.algorithms import Question, Settings
from faultloc_engine.queries.auto import auto, completed
from faultloc_engine.queries.models import Model, Predictor, as_mln, as_model
from faultloc_engine.queries.parsing import Query
from faultloc_engine.queries.predictors import predict
from faultloc_engine.queries.questions import GraphQuestion, MarkovQuestion
from faultloc_engine.queries.result import Result
from faultloc_engine.storage import Storable

if TYPE_CHECKING:
    from faultloc_engine.counting.count import Count
    from faultloc_engine.tractable import Example, Forest

Method = Literal["auto", "exact", "bp", "lifted-bp", "count", "mcsat", "search"]

_METHODS: dict[str, Callable[[Question, Settings], Result]] = {
    "auto": auto,
    "exact": algorithms.exact,
    "bp": algorithms.bp,
    "lifted-bp": algorithms.lifted_bp,
    "count": algorithms.count,
    "mcsat": algorithms.mcsat,
}


def infer(
    model: Model,
    evidence: "Facts | Example | Forest" = None,
    query: Query = None,
    *,
    method: Method = "auto",
    most_probable: bool = False,
    damping: float | None = None,
    tolerance: float = 1e-10,
    max_iterations: int = 1000,
    potential_tolerance: float = 0.0,
    levels: int | None = None,
    noise: int | None = None,
    bounds: bool = False,
    samples: int = 10_000,
    seed: int = 0,
    max_groundings: int | None = None,
    max_entries: int | None = None,
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> Result:
    """The probability of each queried atom or formula given the evidence, or with `most_probable` the best world.

    `model` is any model that the engine can learn or load. It and `evidence` are objects, file names or text. `query`
    names predicates, variables, atoms or formulas, and by default asks for everything that is unknown.

    >>> model = '''Smokes(person)
    ...            Cancer(person)
    ...            1.5 Smokes(x) => Cancer(x)'''
    >>> round(infer(model, {"Smokes(Ana)": True}, "Cancer")["Cancer(Ana)"], 3)
    0.818

    `auto` is exact if that is quick. Otherwise it checks its answer, and warns if a probability may be off by over 0.1.
    `damping`, `tolerance` and `max_iterations` are BP's, and `potential_tolerance` lets lifting merge log potentials
    that are this close. `samples` and `seed` are the samplers'. `max_groundings` bounds the ground network,
    `max_entries` the tables of exact inference, and `time_limit` the seconds of the search for the best world.
    `progress` is called with a stage, the steps done and their most.

    Three settings select approximate lifted BP. `levels` stops lifting after that many refinements, `noise` holds the
    evidence as hypercubes that may each be wrong about that many atoms, and `bounds` puts an interval on each answer.
    """
    approximate = levels is not None or noise is not None or bounds
    method = _checked_method(method, most_probable, approximate)
    settings = Settings(
        most_probable,
        damping,
        tolerance,
        max_iterations,
        potential_tolerance,
        samples,
        seed,
        max_groundings,
        max_entries,
        time_limit,
        progress or silent,
    )
    _check_numbers(settings)
    loaded = as_model(model)
    if isinstance(loaded, Storable):
        return _by_its_own_method(loaded, evidence, query, method, settings)
    question = _question(loaded, evidence, query, most_probable)
    try:
        if approximate:
            from faultloc_engine.queries.approximate_lifting import approximate_result

            result = approximate_result(question, settings, levels, noise, bounds)
        elif most_probable:
            result = best_world.most_probable(question, settings, method)
        else:
            result = completed(_METHODS[method](question, settings), question, settings)
    except (TooLargeError, NotLiftableError) as error:
        # Only `auto` is ever recommended, and it recommends no other, so that the advice cannot go round in a circle.
        wide = isinstance(error, TooWideError)
        if method in ("auto", "search") or approximate or (most_probable and not wide):
            raise
        remedy = " Raise max_entries (--max-entries) to allow that." * wide
        kind = TooLargeError if isinstance(error, TooLargeError) else NotLiftableError
        raise kind(f"{error}{remedy} The method auto picks one that fits the model.") from None
    return replace(result, warnings=(*question.warnings, *result.warnings))


def count(
    model: Model,
    database: Facts = None,
    query: str | Iterable[str] = (),
    *,
    effort: float = 1.0,
    progress: Progress | None = None,
) -> "Count":
    """Exact lifted inference with its by-products: the model's class, and each formula's expected count.

    The model and the evidence take the forms that `infer` takes. `query` names the predicates that stay open although
    they have evidence. Raises `NotLiftableError` if no rule applies, as for transitivity, and `TooLargeError` if the
    work would be more than `effort` allows.

    >>> counted = count("t = {1, ..., 1000}\\nR(t)\\nS(t, t)\\nT(t)\\n0.1 R(x) ^ S(x, y) ^ T(y)")
    >>> str(counted.tractability), round(counted.log_z)
    ('pseudo-polynomial', 744397)
    """
    from faultloc_engine.counting.count import count_worlds

    loaded = as_mln(model, "Counting")
    known = database if isinstance(database, Evidence) else MarkovQuestion(loaded, database, query).evidence
    return count_worlds(loaded, known, effort, progress or silent)


def _question(model: MLN | FactorGraph, facts: Any, query: Query, most_probable: bool) -> Question:
    return (
        MarkovQuestion(model, facts, query, most_probable)
        if isinstance(model, MLN)
        else GraphQuestion(model, facts, query)
    )


def _by_its_own_method(model: Storable, evidence: Any, query: Query, method: str, settings: Settings) -> Result:
    relational = isinstance(model, Predictor)
    if method not in ("auto", "exact")[: 2 - relational] or (relational and settings.most_probable):
        options = f"the method{', most_probable (--map)' * relational} and the settings of approximate lifting"
        raise EngineError(f"A {model.KIND} model has one way of inference. Leave out {options}.")
    if isinstance(model, Predictor):
        return predict(model, evidence, query, settings)
    from faultloc_engine.queries import sum_product

    settings.progress("Exact inference", 0, 0)
    ask: Any = sum_product.ask_spn if model.KIND == "spn" else sum_product.ask_about_objects
    result: Result = ask(model, evidence, query, settings.most_probable)
    return result


def _checked_method(method: Method, most_probable: bool, approximate: bool) -> Method:
    if method not in get_args(Method):
        raise EngineError(f"There is no method {method!r}. {suggestion(str(method), get_args(Method))}")
    if approximate and method not in ("auto", "lifted-bp"):
        raise EngineError(f"Levels, noise and bounds belong to lifted-bp, not {method}. Leave out one or the other.")
    method = "lifted-bp" if approximate else method
    if most_probable and method not in best_world.METHODS:
        options = "levels, noise and bounds" if approximate else "the method"
        raise EngineError(f"The method {method} gives marginals only. For the most probable world leave out {options}.")
    if method not in _METHODS and not most_probable:
        raise EngineError(
            f"The method {method} gives the most probable world only. For marginals leave out the method."
        )
    return method


def _check_numbers(settings: Settings) -> None:
    least = {"tolerance": 0, "max_iterations": 1, "samples": 1, "seed": 0, "max_entries": 1, "time_limit": 0.001}
    for name, low in least.items():
        value = getattr(settings, name)
        if (value is not None or getattr(Settings, name) is not None) and not (
            isinstance(value, Real) and float(value) >= low
        ):
            raise EngineError(f"{name} is {value!r}. Give a number from {low} up.")
