"""Measuring the error of Plackett's recursion on kept draws, against a finer rule.

That rule is in float64, has ten more nodes, and frees another variable first. It also gives
far more cases to GHK, whose error is not of the recursion's kind, and takes far more points there.
"""

from functools import partial

import jax
import numpy as np
from jaxtyping import Float, Int

from smnp_jax.analysis.integration.sample import Sample
from smnp_jax.inference.settings import Settings
from smnp_jax.model.design import Design
from smnp_jax.model.draws import Draws
from smnp_jax.model.error_terms.deterministic import BLOCK, Rule, by_quadrature
from smnp_jax.model.integration import plackett
from smnp_jax.model.merging import Likeness
from smnp_jax.model.rows import Rows
from smnp_jax.samplers.audit import MORE_NODES, Audit
from smnp_jax.samplers.running.threads import in_threads

DRAWS = 24  # which give an sd to about a seventh of itself
_EXTRA_NODES, _FINE_POINTS, _FINE_LEAST = 10, 1024, 1e-3
_IN_A_MODE = 6  # each mode has at least one in so many of that number, however light it is
_NEGLIGIBLE = 1e-4  # a chance of being in a class, under which no error in its cases can matter
_ENTRIES, _FEWEST_BLOCKS = 2**17, 8  # of the largest array in a tile of rows, and in the tile


def _picks(draws: Draws, count: int) -> Int[np.ndarray, " S"]:
    """Spread them over each mode's draws, of those that a `Sample` with households' own has."""
    modes = np.asarray(draws.info["mode"])[:, draws.own_numbers].ravel()
    picks = []
    for mode in np.unique(modes):
        own = np.flatnonzero(modes == mode)
        wanted = max(round(count * len(own) / len(modes)), count // _IN_A_MODE, 1)
        picks.append(own[(2 * np.arange(wanted) + 1) * len(own) // (2 * wanted)])
    return np.unique(np.concatenate(picks))


def audit(
    settings: Settings, draws: Draws, design: Design, rows: Rows, count: int = DRAWS
) -> Audit:
    """`design` has the fitted cases in the data's own units, and `rows` what is known of them."""
    whole, errors = settings.specification, by_quadrature(settings.specification.errors, 0)
    sample = Sample.of(whole, draws, None, 1, True, design.origin).take(_picks(draws, count))
    choice, inputs = np.asarray(design.choice), errors.inputs_of(sample.draws)
    case, weight = Likeness.of(design).rows(choice, np.asarray(design.counted, float), BLOCK)
    event, size = jax.device_get(whole.observation.event(design)), errors.constraints
    finer = Rule(settings.nodes + _EXTRA_NODES, _FINE_POINTS, _FINE_LEAST, slopes=False)
    width = BLOCK * max(_ENTRIES // (BLOCK * plackett.terms(size, finer.nodes)), _FEWEST_BLOCKS)

    def logs(rule: Rule, dtype: str, first: int) -> Float[np.ndarray, "S n"]:
        """To first order, a class counts by the household's chance of being in it."""
        tile = slice(first, first + width)
        own, total = jax.tree.map(lambda x: x[..., case[tile]], event), np.zeros(())
        for group in sample.groups(rows.take(case[tile])):
            means, found = group.mean()[:, :-1].astype(dtype), []
            shares = np.exp(group.log_weight) * (weight[tile] > 0)
            for mean, given, share in zip(means, inputs.astype(dtype), shares, strict=True):
                blocks = errors.blocks(mean, given, own)
                blocks = blocks.swapped() if rule is finer else blocks
                found.append(blocks.logs_and_slopes(rule, share > _NEGLIGIBLE)[0])
            total = total + np.where(shares > _NEGLIGIBLE, shares * found, 0)
        return total

    def every(rule: Rule, dtype: str) -> Float[np.ndarray, "S N"]:
        return np.hstack(in_threads(partial(logs, rule, dtype), range(0, len(case), width)))

    fine = every(finer, "float64")

    def measured(nodes: int, precision: str) -> Audit:
        gaps = every(Rule(nodes, slopes=False), precision) - fine
        return Audit(float((gaps @ weight).std(ddof=len(gaps) > 1)), float(np.abs(gaps).max()))

    found = measured(*(used := (settings.nodes, settings.precision)))
    counts = [settings.nodes, *(x for x in MORE_NODES if x > settings.nodes)]
    better = sorted({(x, y) for x in counts for y in (settings.precision, "float64")} - {used})
    for nodes, precision in [] if found.passed else better:
        sd, worst, *_ = measured(nodes, precision)
        if Audit(2 * sd, 2 * worst).passed:  # with a margin, since new draws have their own audit
            return found._replace(next_nodes=nodes, double=precision != settings.precision)
    return found
