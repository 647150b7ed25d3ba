"""The signatures of colour passing, as sums that a change to one term can correct."""

import math
from typing import NamedTuple

import numpy as np

from faultloc_engine.core.arrays import Bools, Floats, Ints
from faultloc_engine.core.compiled import kernel, subroutine
from faultloc_engine.core.factor_graph import TABLE
from faultloc_engine.incremental.classes import COLOUR, Hashes
from faultloc_engine.inference.colour_passing import mix
from faultloc_engine.inference.messages import Arrays, log_potential

_GRAIN = 1e11  # log potentials count as equal if they agree to this many parts of 1


class Wiring(NamedTuple):
    """What all levels share: the ground graph's structure, and room to work in."""

    edge_start: Ints
    edge_variable: Ints
    roles: Ints
    incident_start: Ints
    incident_factors: Ints
    potentials: Hashes  # (factors,)
    moved: Ints  # the variables whose colour has just changed
    former: Ints  # their old colours
    factors: Ints  # the factors whose signature has just changed
    listed: Bools  # (variables,): all false between calls


@kernel
def sign_fields(state_start: Ints, field: Floats, variables: Ints, signatures: Hashes) -> None:
    for variable in variables:
        signature = np.uint64(0)
        for state in range(state_start[variable], state_start[variable + 1]):
            signature = _absorb(signature, field[state])
        signatures[variable] = signature


@kernel
def sign_potentials(g: Arrays, factors: Ints, potentials: Hashes) -> None:
    previous = -1
    for factor in factors:
        kind, weight, start = g.kind[factor], g.weight[factor], g.table_start[factor]
        signature = np.uint64(kind)
        if kind != TABLE:
            signature = _absorb(signature, weight)
        elif previous >= 0 and g.table_start[previous] == start and g.weight[previous] == weight:
            signature = potentials[previous]
        else:
            size, previous = 1, factor
            for edge in range(g.edge_start[factor], g.edge_start[factor + 1]):
                size *= g.message_start[edge + 1] - g.message_start[edge]
            for entry in range(start, start + size):
                signature = _absorb(signature, log_potential(g.tables[entry], weight))
        potentials[factor] = signature


@kernel
def sign_factors(w: Wiring, items: Ints, moved: int, reweighed: Ints, own: Hashes, earlier: Hashes) -> int:
    """Renew a level's signatures `own` for the reweighed factors and those of the moved variables.

    Lists the factors that changed in `w.factors`, with their old signatures in `earlier`, and gives their number.
    """
    count = 0
    for factor in reweighed:
        count = _sign_factor(w, items, factor, own, earlier, count)
    for variable in w.moved[:moved]:
        for factor in w.incident_factors[w.incident_start[variable] : w.incident_start[variable + 1]]:
            count = _sign_factor(w, items, factor, own, earlier, count)
    return count


@kernel
def sign_variables(
    w: Wiring, items: Ints, moved: int, factors: int, own: Hashes, earlier: Hashes, finer: Hashes
) -> int:
    """Correct the next level's signatures, `finer`, for this level's moved variables and changed factors.

    Adds the variables that this reaches to `w.moved`, and gives the new length. An old colour of -1 and an old
    signature of 0 mean that there was none.
    """
    for at in range(moved):
        variable = w.moved[at]
        w.listed[variable] = True
        finer[variable] += mix(np.uint64(items[variable, COLOUR]))
        if w.former[at] >= 0:
            finer[variable] -= mix(np.uint64(w.former[at]))
    for at in range(factors):
        factor = w.factors[at]
        for edge in range(w.edge_start[factor], w.edge_start[factor + 1]):
            variable, role = w.edge_variable[edge], np.uint64(w.roles[edge])
            finer[variable] += mix(own[factor] + role)
            if earlier[at]:
                finer[variable] -= mix(earlier[at] + role)
            if not w.listed[variable]:
                w.listed[variable], w.moved[moved], moved = True, variable, moved + 1
    for variable in w.moved[:moved]:
        w.listed[variable] = False
    return moved


@subroutine
def _sign_factor(w: Wiring, items: Ints, factor: int, own: Hashes, earlier: Hashes, count: int) -> int:
    signature = w.potentials[factor]
    for edge in range(w.edge_start[factor], w.edge_start[factor + 1]):
        signature += mix(np.uint64((w.roles[edge] << 40) + items[w.edge_variable[edge], COLOUR]))
    signature = mix(signature)
    if signature == own[factor]:
        return count
    w.factors[count], earlier[count], own[factor] = factor, own[factor], signature
    return count + 1


@subroutine
def _absorb(signature: np.uint64, value: float) -> np.uint64:
    scaled = np.rint(value * _GRAIN)
    fraction, exponent = (math.copysign(0.5, scaled), 2000) if math.isinf(scaled) else math.frexp(scaled)
    return mix(mix(mix(signature) + np.uint64(np.int64(fraction * 2.0**53))) + np.uint64(exponent))
