"""The value of many sets of products to the same simulated shoppers."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Subset = tuple[int, ...]
_STARTS = 3
_NEIGHBOURS = 20  # the best of each step's swaps, which are kept as possible finalists
_GAIN = 1e-7  # below this, a swap's gain is rounding


class Shoppers(NamedTuple):
    """Each one's utility of each candidate, less that of the best that is there anyway.

    `otherwise` is the seller's margin on that one.
    """

    gains: Float[np.ndarray, "candidates n"]
    margins: Float[np.ndarray, " candidates"]
    otherwise: Float[np.ndarray, " n"]

    def earned(self, bought: np.ndarray, who: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the margin on what some shoppers buy, where -1 is no candidate."""
        return np.where(bought < 0, self.otherwise[who], self.margins[bought])

    def chosen(self, subset: Subset) -> tuple[np.ndarray, np.ndarray]:
        """Return each shopper's best gain, and the margin on it."""
        best, margin = np.zeros_like(self.otherwise), self.otherwise.copy()
        for j in subset:
            self.offer(j, best, margin)
        return best, margin

    def offer(self, product: int, best: np.ndarray, margin: np.ndarray) -> None:
        """Update what `chosen` returned, for one more product."""
        margin += (self.gains[product] > best) * (self.margins[product] - margin)
        np.maximum(best, self.gains[product], out=best)

    def added(self, product: int, best: np.ndarray, margin: np.ndarray) -> float:
        """Return what one more product would add to the mean margin."""
        buys = (self.gains[product] > best).astype("float32")
        return float(buys @ (self.margins[product] - margin)) / len(best)

    def leading(self, subset: Subset, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each shopper's first few choices in order, and their gains. -1 buys none."""
        gains = np.column_stack([self.gains[[*subset]].T, np.zeros(self.gains.shape[1], "float32")])
        rows, places, found = np.arange(len(gains)), [], []
        for _ in range(depth):
            places.append(place := gains.argmax(axis=1))
            found.append(gains[rows, place])
            gains[rows, place] = np.where(place < len(subset), -np.inf, 0)
        return np.append(subset, -1)[np.array(places)], np.array(found)

    def swaps(self, held: Subset) -> tuple[float, Float[np.ndarray, "candidates candidates"]]:
        """Return a set's value, and that with each product in it replaced by each that is not."""
        (first, second), (best, runner_up) = self.leading(held, 2)
        count, margins = len(self.margins), self.margins
        now, otherwise, values = (
            self.earned(first),
            self.earned(second),
            np.full((count, count), -np.inf),
        )
        for j in sorted(set(range(count)) - set(held)):
            beside = np.where(self.gains[j] > best, margins[j], now)
            instead = np.where(self.gains[j] > runner_up, margins[j], otherwise)
            changes = np.bincount(first + 1, instead - beside, count + 1)[1:]
            values[[*held], j] = beside.mean() + changes[[*held]] / len(first)
        return float(now.mean()), values


def _all_but(shoppers: Shoppers, left_out: int) -> dict[Subset, float]:
    """Only those whose first choice is left out buy anything else."""
    every = range(len(shoppers.margins))
    orders = shoppers.leading(tuple(every), left_out + 1)[0]
    kinds = np.vstack([orders, shoppers.otherwise])
    who, counts = np.unique(kinds, axis=1, return_index=True, return_counts=True)[1:]
    orders, now = orders[:, who], shoppers.earned(orders[0, who], who)
    whole, fans = now @ counts, [np.flatnonzero(orders[0] == j) for j in every]
    values = {}
    for gone in itertools.combinations(every, left_out):
        moved = np.concatenate([fans[j] for j in gone] or [counts[:0]])
        own = orders[:, moved]
        bought = own[np.isin(own, gone).argmin(axis=0), np.arange(len(moved))]
        total = whole + (shoppers.earned(bought, who[moved]) - now[moved]) @ counts[moved]
        values[tuple(j for j in every if j not in gone)] = total / counts.sum()
    return values


def every_subset(shoppers: Shoppers, size: int) -> dict[Subset, float]:
    count, values = len(shoppers.margins), {}
    if 2 * size > count:
        return _all_but(shoppers, count - size)
    for subset in itertools.combinations(range(count - 1), size - 1):
        best, margin = shoppers.chosen(subset)
        for j in range(max(subset, default=-1) + 1, count):
            values[*subset, j] = float(margin.mean()) + shoppers.added(j, best, margin)
    return values


def _filled(shoppers: Shoppers, held: Subset, size: int) -> Subset:
    """Add the best product again and again."""
    best, margin = shoppers.chosen(held)
    while len(held) < size:
        others = (j for j in range(len(shoppers.margins)) if j not in held)
        held = (*held, max(others, key=lambda j: shoppers.added(j, best, margin)))
        shoppers.offer(held[-1], best, margin)
    return tuple(sorted(held))


def searched(shoppers: Shoppers, size: int) -> dict[Subset, float]:
    """Fill the set from a few starts, and then make the best swap for as long as one gains."""
    count, values = len(shoppers.margins), {}
    for start in range(_STARTS):
        some = np.random.default_rng(start).permutation(count)[: size // 2 * bool(start)]
        held, gaining = _filled(shoppers, tuple(some.tolist()), size), True
        while gaining:
            values[held], table = shoppers.swaps(held)
            places = np.argsort(-table, axis=None)[: min(_NEIGHBOURS, size * (count - size))]
            near = {
                tuple(sorted({*held, int(j)} - {int(i)})): float(table[i, j])
                for i, j in zip(*np.divmod(places, count), strict=True)
            }
            values |= near
            better = next(iter(near))
            held, gaining = better, near[better] > values[held] + _GAIN
    return values
