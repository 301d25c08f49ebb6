"""Rankings and best-worst tasks, as people lay them out."""

import numpy as np
import pandas as pd
import pytest

import smnp_jax as smnp
from smnp_jax.data.choices.conform import conform
from smnp_jax.model.observations import UNSHOWN
from tests.helpers import refused

WIDE, LONG = smnp.ChoiceData.from_wide, smnp.ChoiceData.from_long
PRICES = {f"price.{x}": [1.0 + k, 2, 3] for k, x in enumerate("abcd")}
RANKS = pd.DataFrame([[2, 1, 4, 3], [None, 1, None, 2], [1, 1, 3, None]], columns=list("abcd"))
VARYING = {"price": "price.{alt}"}
TIERS = [[1, 0, 3, 2], [2, 0, 2, 1], [0, 0, 1, 2]]


def wide():
    return RANKS.add_prefix("rank.").assign(**PRICES)


def long():
    table = pd.wide_to_long(wide().reset_index(), ["rank", "price"], "index", "alt", ".", ".+")
    return table.reset_index().sort_values(["index", "alt"], ignore_index=True)


def extremes():
    return long().assign(best=[0, 1, 0, 0] * 3, worst=[0, 0, 1, 0] * 3).drop(columns="rank")


def test_ranks_are_read_alike_wide_and_long_and_in_new_data():
    readings = WIDE(wide(), ranks="rank.{alt}"), LONG(long(), "index", "alt", ranks="rank")
    for data, table in zip(readings, (wide(), long()), strict=True):
        np.testing.assert_array_equal(data.ranks, TIERS)
        np.testing.assert_array_equal(conform(table, data, True).ranks, TIERS)
        assert conform(table.filter(regex="^(?!rank)"), data, False).ranks is None
        assert list(data.choice) == [1, 1, 0]
        assert list(data.varying) == ["price"]
        assert "1 is best" in repr(data)


def test_columns_may_name_the_first_choice_and_the_second():
    table = pd.DataFrame({"first": ["b", "b", "a"], "second": ["a", "d", None]})
    for given, varying, size in ((table.assign(**PRICES), VARYING, 4), (table, None, 3)):
        data = WIDE(given, varying=varying, ranks=["first", "second"])
        assert len(data.alternatives) == size
        np.testing.assert_array_equal(data.ranks[:, [0, 1, -1]], [[1, 0, 2], [2, 0, 1], [0, 1, 1]])
    with refused("twice", "row"):
        WIDE(table.assign(second=["b", "d", "d"]), ranks=["first", "second"])
    with refused("blank before a later"):
        WIDE(table.assign(first=[None, "b", "a"]), ranks=["first", "second"])


def test_the_rest_of_a_task_lie_between_its_best_and_its_worst():
    data = LONG(extremes().drop(index=3), "index", "alt", "best", worst="worst")
    np.testing.assert_array_equal(data.ranks, [[1, 0, 2, UNSHOWN], [1, 0, 2, 1], [1, 0, 2, 1]])
    named = WIDE(pd.DataFrame(PRICES).assign(most="b", least="c"), "most", VARYING, worst="least")
    np.testing.assert_array_equal(named.ranks[1:], data.ranks[1:])


def test_a_subset_keeps_every_ranking_of_its_alternatives():
    data = LONG(long(), "index", "alt", ranks="rank", subset=["a", "c", "d"])
    np.testing.assert_array_equal(data.ranks, [[0, 2, 1], [1, 1, 0], [0, 1, 2]])


def test_a_count_says_how_many_gave_a_ranking():
    counted = long().assign(n=np.repeat([3, 1, 2], 4))
    assert list(LONG(counted, "index", "alt", ranks="rank", counts="n").counts) == [3, 1, 2]
    assert list(WIDE(wide().assign(n=[3, 1, 2]), ranks="rank.{alt}", counts="n").counts) == [
        3,
        1,
        2,
    ]


@pytest.mark.parametrize("rank", [0, 2.5, "top"])
def test_a_rank_that_is_no_rank_is_named(rank):
    table = wide().astype({"rank.a": object})
    table.loc[1, "rank.a"] = rank
    with refused("'rank.a'", str(rank), "1 is best"):
        WIDE(table, ranks="rank.{alt}")


def test_other_bad_files_name_their_cause():
    with refused("unavailable", "'b'"):
        LONG(long().assign(on=[1, 0, 1, 1] * 3), "index", "alt", ranks="rank", available="on")
    with refused("best is also the worst", "case"):
        LONG(extremes().assign(worst=extremes()["best"]), "index", "alt", "best", worst="worst")
    with refused("no rows", "between"):
        LONG(extremes(), "index", "alt", "best", worst="worst", outside="none")
    silent = long().assign(rank=[1, 2, 3, 4] * 2 + [1] * 4)
    with refused("no alternative above another", "drop_missing"):
        LONG(silent, "index", "alt", ranks="rank")
    with pytest.warns(smnp.DataWarning, match="Dropped 1"):
        assert LONG(silent, "index", "alt", ranks="rank", drop_missing=True).dropped == 1
