import itertools
import math
from collections import Counter, defaultdict

import numpy as np
import pytest
from scipy.special import betaln, expit, log_expit

from faultloc_engine.learning.mhrc import moves
from faultloc_engine.learning.mhrc.atoms import Atoms, Source, Tensor, renumbered
from faultloc_engine.learning.mhrc.blockmodel import Blockmodel
from faultloc_engine.learning.mhrc.hierarchy import Penalties, build_hierarchy, top_level
from faultloc_engine.learning.mhrc.multicluster import FlatClustering
from faultloc_engine.learning.mhrc.weights import best_weight, flat_cluster

SIZES = [5, 3, 2, 3, 1]
AXES = [(2, 0, 0), (3, 0, 1), (4, 0, 1, 0, 0)]  # Kind 0 stands twice in one tensor, and three times in another.


def as_atoms(sizes, axes, arrays):
    tensors = [
        Tensor(kinds, np.argwhere(a == 1), np.argwhere(np.isnan(a))) for kinds, a in zip(axes, arrays, strict=True)
    ]
    return Atoms(tuple(Source(kind, np.arange(size)) for kind, size in enumerate(sizes)), tuple(tensors))


def random_atoms(rng):
    arrays = [rng.choice([0, 1, np.nan], [SIZES[kind] for kind in kinds], p=[0.5, 0.3, 0.2]) for kinds in AXES]
    return as_atoms(SIZES, AXES, arrays), arrays


def log_posterior(axes, arrays, labels, priors, concentrations):
    """Atom by atom, and item by item."""
    total = 0.0
    for kinds, array, (a, b) in zip(axes, arrays, priors, strict=True):
        cells = defaultdict(Counter)
        for atom, value in np.ndenumerate(array):
            cells[tuple(labels[kind][item] for kind, item in zip(kinds, atom, strict=True))][value] += 1
        total += sum(betaln(a + cell[1], b + cell[0]) - betaln(a, b) for cell in cells.values())
    for clusters, alpha in zip(map(list, labels), concentrations, strict=True):
        total += sum(math.log((clusters[:n].count(c) or alpha) / (n + alpha)) for n, c in enumerate(clusters))
    return total


@pytest.mark.parametrize("seed", range(5))
def test_the_score_kept_through_moves_splits_and_merges_matches_a_recount(seed):
    rng = np.random.default_rng(seed)
    atoms, arrays = random_atoms(rng)
    model = Blockmodel(atoms, [rng.integers(size, size=size) for size in SIZES], np.array(SIZES))
    for sweeps in (0, 1, 4):
        model.settle(rng, sweeps)
        expected = log_posterior(AXES, arrays, model.partition(), model.priors, model._state.concentrations)
        assert model.score() == pytest.approx(expected)


@pytest.mark.parametrize("table_size", [1, 100])
def test_moves_sample_partitions_from_the_exact_posterior(table_size):
    arrays, axes = [np.array([[[1, 1, 0, 0], [1, np.nan, 0, 1], [0, 0, 1, 0], [0, 1, 0, 0]]])], [(1, 0, 0)]
    model = Blockmodel(as_atoms([4, 1], axes, arrays), [np.zeros(4, int), np.zeros(1, int)], np.array([4, 1]))
    state = model._state._replace(table_size=min(table_size, model._state.table_size))
    moves.sweep(state, False, 0)  # Seeds the generator and fills the tables.

    def canonical(labels):
        return tuple(map(list(labels).index, labels))

    visits = Counter()
    for _ in range(5000):
        for item in range(4):
            moves._move(state, item)
        visits[canonical(state.labels[:4].tolist())] += 1 / 5000

    partitions = sorted({canonical(labels) for labels in itertools.product(range(4), repeat=4)})
    exact = np.exp([log_posterior(axes, arrays, [p, [0]], state.priors, state.concentrations) for p in partitions])
    np.testing.assert_allclose([visits[p] for p in partitions], exact / exact.sum(), atol=0.025)


@pytest.mark.parametrize("kind", range(4))
def test_dividing_puts_each_atom_in_one_block_with_its_value(kind):
    atoms, arrays = random_atoms(np.random.default_rng(0))
    rebuilt = [np.zeros_like(array) for array in arrays]
    for block, _ in atoms.divide(kind, np.arange(SIZES[kind]) % 2):
        for tensor in block.tensors:
            values = np.ones([block.sizes[k] for k in tensor.kinds])
            values[tuple(tensor.true.T)], values[tuple(tensor.unknown.T)] = 10, 100
            sources = [block.sources[k] for k in tensor.kinds]
            rebuilt[sources[0].kind - 2][np.ix_(*(source.items for source in sources))] += values
    for found, array in zip(rebuilt, arrays, strict=True):
        np.testing.assert_array_equal(found, np.nan_to_num(1 + 9 * array, nan=100))


def test_the_closed_form_weight_matches_a_grid_search():
    rng, grid, zeros = np.random.default_rng(0), np.arange(-12_000, 12_001) / 1000, 0
    for _ in range(100):
        true, false, inherited, l0, l1 = *rng.uniform(0.1, 6, 2), rng.normal(), *rng.exponential(0.5, 2)
        values = (
            true * log_expit(inherited + grid)
            + false * log_expit(-inherited - grid)
            - l0 * (grid != 0)
            - l1 * abs(grid)
        )
        assert best_weight(true, false, inherited, l0, l1) == pytest.approx(
            (grid[values.argmax()], values.max()), abs=1e-3
        )
        zeros += grid[values.argmax()] == 0
    assert 10 < zeros < 90


def two_level_objective(counts, parents, bias, smoothing, l0, l1):
    def fit(cell, inherited):
        rate = cell[2] / (cell[0] + cell[1])
        return best_weight(cell[0] + smoothing * rate, cell[1] + smoothing * (1 - rate), inherited, l0, l1)

    families, total = defaultdict(list), 0.0
    for p, a, b in np.ndindex(counts.shape[:-1]):
        families[parents[1][p], parents[0][a], parents[0][b]].append(counts[p, a, b])
    for cells in families.values():
        weight = fit(sum(cells), bias)[0]
        total += sum(fit(cell, bias + weight)[1] for cell in cells) - l0 * (weight != 0) - l1 * abs(weight)
    return total


@pytest.mark.parametrize("seed", range(3))
def test_no_single_move_improves_a_new_level(seed):
    rng, side = np.random.default_rng(seed), np.arange(6) % 2
    true = rng.binomial(20, np.where(side[:, None] == side, 0.8, 0.2), (3, 6, 6))
    counts = np.stack([true, 20 - true, np.full(true.shape, 10.0)], axis=-1)
    atoms = as_atoms([6, 3], [(1, 0, 0)], [np.zeros((3, 6, 6))])

    parents = flat_cluster(top_level(atoms, [6, 3], [counts], np.zeros(1), np.ones(1), Penalties(0.5, 0.3, 1.0)), rng)

    assert parents[0].max() < 5
    reached = two_level_objective(counts, parents, 0.0, 1.0, 0.5, 0.3)
    for kind, labels in enumerate(parents):
        for item, cluster in itertools.product(range(len(labels)), range(labels.max() + 2)):
            moved = [part.copy() for part in parents]
            moved[kind][item] = cluster
            assert two_level_objective(counts, moved, 0.0, 1.0, 0.5, 0.3) <= reached + 1e-6


def nested_blocks():
    """Four clusters of five in two families. The cell of clusters 0 and 1 is wholly unknown."""
    cluster = np.arange(20) // 5
    chance = np.where(cluster[:, None] // 2 == cluster // 2, 0.8, 0.05) + 0.15 * (cluster[:, None] == cluster)
    array = (np.random.default_rng(0).random((2, 20, 20)) < chance).astype(float)
    array[:, :5, 5:10] = np.nan
    return FlatClustering(as_atoms([20, 2], [(1, 0, 0)], [array]), [cluster, np.zeros(2, int)], np.ones((1, 2))), array


def test_a_cell_without_evidence_inherits_from_its_family():
    flat, _ = nested_blocks()
    tall, short = (build_hierarchy(flat, Penalties(0.5, 0.5, 0.1), n, np.random.default_rng(0)) for n in (10, 1))
    assert renumbered(tall.levels[1][0]).tolist() == [0, 0, 1, 1]
    assert expit(tall.logits(1, np.array([[0, 0, 5]]))[1]) > 0.8
    assert expit(short.logits(1, np.array([[0, 0, 5]]))[1]) < 0.5


def test_without_penalties_the_weights_add_up_to_each_cells_own_rate():
    flat, array = nested_blocks()
    clustering = build_hierarchy(flat, Penalties(0.0, 1e-4, 1e-6), 10, np.random.default_rng(0))
    assert len(clustering.levels) > 1
    rates = array.reshape(2, 4, 5, 4, 5).mean(axis=(0, 2, 4))
    found = expit(clustering.finest_logits(clustering.features[0]))[0]
    np.testing.assert_allclose(found[~np.isnan(rates)], rates[~np.isnan(rates)], atol=1e-4)
