"""Rankings, classes and store sales with known truths, in plain NumPy."""

import numpy as np
import pandas as pd
from scipy import special

SLOPE = -1.5
CLASS_SHARES = np.array([0.5, 0.3, 0.2])
CLASS_COEFFICIENTS = np.array([[-2.0, 0.2], [-0.4, 1.2], [-0.5, -0.8]])  # on price and quality
OWN_SD = 0.5**0.5  # of an iid error, so that a difference has variance one


def grid(**sizes):
    axes = pd.MultiIndex.from_product([range(x) for x in sizes.values()], names=list(sizes))
    return axes.to_frame(index=False)


def names(count):
    return np.array([f"p{j + 1:02}" for j in range(count)])


def rankings(cases=1000, size=4, seed=0, skew=0.0, prices=(0.5, 1.5)):
    """A long table of full rankings. The first two products are alike, and the first is skewed."""
    random, table = np.random.default_rng(seed), grid(person=cases, product=size)
    price = random.uniform(*prices, (cases, size))
    errors = OWN_SD * random.normal(size=(cases, size))
    errors[:, :2] += 0.5 * random.normal(size=(cases, 1))
    errors[:, 0] += skew * (np.abs(random.normal(size=cases)) - np.sqrt(2 / np.pi))
    utility = np.linspace(0.5, 0, size) + SLOPE * price + errors
    rank = 1 + (-utility).argsort(axis=1).argsort(axis=1)
    table["product"] = names(size)[table["product"]]
    return table.assign(price=price.ravel(), rank=rank.ravel(), best=1 * (rank.ravel() == 1))


def best_worst(people=300, items=20, tasks=12, shown=5, seed=0):
    """Return a long table, and each person's own score of each item."""
    random, table = np.random.default_rng(seed), grid(person=people, task=tasks, row=shown)
    scores = np.linspace(1, -1, items) + 0.6 * random.normal(size=(people, items))
    item = random.random((people, tasks, items)).argsort(axis=2)[..., :shown]
    utility = scores[np.arange(people)[:, None, None], item] + OWN_SD * random.normal(
        size=item.shape
    )
    best, worst = (
        1 * (utility == f(utility, axis=2, keepdims=True)).ravel() for f in (np.max, np.min)
    )
    table = table.drop(columns="row").assign(
        item=names(items)[item.ravel()], best=best, worst=worst
    )
    return table, pd.DataFrame(scores, columns=names(items))


def classes(households=500, cases=12, seed=0, spread=0.0, size=3):
    """Return a long table, and each household's class. The classes have exactly their shares."""
    random, table = (
        np.random.default_rng(seed),
        grid(household=households, trip=cases, product=size),
    )
    member = np.searchsorted(CLASS_SHARES.cumsum(), (np.arange(households) + 0.5) / households)
    own = CLASS_COEFFICIENTS[member] + spread * random.normal(size=(households, 2))
    x = random.uniform(0, 2, (households, cases, size, 2))
    utility = (x * own[:, None, None]).sum(axis=3) + OWN_SD * random.normal(size=x.shape[:3])
    table["product"] = names(size)[table["product"]]
    choice = 1 * (utility == utility.max(axis=2, keepdims=True)).ravel()
    return table.assign(
        price=x[..., 0].ravel(), quality=x[..., 1].ravel(), choice=choice
    ), member + 1


def iid_shares(mean):
    """Return the shares along the last axis, under iid errors, by Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    gaps = (mean[..., :, None] - mean[..., None, :])[..., None] / OWN_SD + nodes
    shares = (special.ndtr(gaps).prod(axis=-2) / special.ndtr(nodes)) @ weights
    return shares / shares.sum(axis=-1, keepdims=True)


def sales(
    stores=10, weeks=20, size=4, units=5000, sd=0.3, shared=0.0, response=0.0, seed=0, outside=False
):
    """Return a long table of units sold, with the true mean `utility`.

    Args:
        shared: The sd of the shocks' part that all stores have in a week, as they do their costs.
        response: How far the log price rises with the shock.
        outside: Leave room for those who buy nothing, whom `traffic` includes.
    """
    random, shape = np.random.default_rng(seed), (stores, weeks, size)
    shock = sd * random.normal(size=shape) + shared * random.normal(size=shape[1:])
    cost = 0.2 * random.normal(size=shape[1:] if shared else shape) + np.zeros(shape)
    log_price = cost + response * shock + (0.03 if shared else 0.1) * random.normal(size=shape)
    utility = np.linspace(0.5, -0.5, size) + SLOPE * log_price + shock
    every = np.pad(utility, ((0, 0), (0, 0), (0, int(outside))), constant_values=1.0)
    counts = random.multinomial(units, iid_shares(every))[..., :size]
    table = grid(store=stores, week=weeks, product=size)
    table["product"] = names(size)[table["product"]]
    columns = {
        "price": np.exp(log_price),
        "cost": np.exp(cost),
        "units": counts,
        "utility": utility,
    }
    return table.assign(traffic=units, **{name: x.ravel() for name, x in columns.items()})
