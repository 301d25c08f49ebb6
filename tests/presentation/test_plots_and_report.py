import html
import io
import re
from functools import partial

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import smnp_jax as smnp
from smnp_jax import plots
from tests.helpers import BRANDS


@pytest.mark.parametrize(
    "plot",
    [
        partial(plots.delta, alternative=BRANDS[0]),
        plots.calibration,
        partial(plots.probability_curve, variable="price", alternative=BRANDS[0]),
        partial(plots.elasticity_curve, variable="price", alternative=BRANDS[0], shares=BRANDS[2]),
        partial(plots.asymmetry, variable="price", alternative=BRANDS[0]),
    ],
)
def test_overlays_draw_on_the_given_axes_with_labels_as_typed(rich, rich_mnp, plot):
    ax = Figure().subplots()
    assert plot({"_$x^$": rich, "plain": rich_mnp}, ax=ax) is ax
    ax.figure.savefig(io.BytesIO())  # mathtext would fail on that name
    assert any("_$x^$" in text.get_text() for text in ax.get_legend().get_texts())
    assert not any(text.get_parse_math() for text in ax.findobj(Text) if "$" in text.get_text())


def test_plots_show_the_fits_numbers(rich):
    ax = plots.elasticity_heatmap(rich, "price")
    np.testing.assert_array_equal(ax.images[0].get_array(), rich.elasticities("price")["mean"])
    assert [label.get_text() for label in ax.get_xticklabels()] == BRANDS
    line = plots.probability_curve(rich, "income", shares=BRANDS[1]).lines[0]
    np.testing.assert_array_equal(
        line.get_ydata(), rich.probability_curve("income")["mean"][BRANDS[1]]
    )


def test_the_report_is_self_contained_and_escapes_text(rich, rich_mnp, tmp_path):
    smnp.write_report([rich, rich_mnp], tmp_path / "report.html", title="<script>")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for words in (
        "has converged",
        "Elasticities",
        "Response curves",
        "There is skewness",
        "PSIS-LOO",
        "log(price)",
    ):
        assert words in page
    assert html.escape(BRANDS[1]) in page
    assert not re.search(r"<b>|<script.*<script|https?://|src=(?!.data:image/png)", page, re.S)
    assert "<b>" not in rich._repr_html_()
