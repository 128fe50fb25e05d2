"""The figures show the fit's numbers."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

import ppl_mix
from ppl_mix import InputError, plots
from tests.support import SHORT_RUN, example_fit, grouped_table

OF_A_TRIAL = [
    plots.proportions,
    plots.probabilities,
    plots.response_rates,
    plots.scores,
    plots.correlations,
    plots.network,
    plots.predictive_check,
    plots.group_effects,
]


def drawn(plot, *arguments, **options):
    ax = Figure(layout="constrained").add_subplot()
    assert plot(*arguments, ax=ax, **options) is ax
    ax.figure.draw_without_rendering()
    return ax


def test_every_pair_is_a_visible_point_even_with_no_cells():
    result = example_fit("trial")
    ax = drawn(plots.proportions, result, arm="vaccine")
    points = np.vstack([each.get_offsets() for each in ax.collections])
    assert len(points) == 90
    assert (points == 0).any()
    assert all(ax.bbox.contains(*each) for each in ax.transData.transform(points))
    net = result.net_responses()["observed"]
    np.testing.assert_allclose(np.sort(points[:, 1] - points[:, 0]), np.sort(net), atol=1e-12)


def test_the_heat_maps_labels_name_its_cells():
    result = example_fit("trial")
    ax = drawn(plots.probabilities, result, arm="vaccine")
    subjects, subsets = (
        [x.get_text() for x in axis.get_ticklabels()] for axis in (ax.xaxis, ax.yaxis)
    )
    prob = result.responders().pivot(index="subset", columns="subject", values="prob")
    np.testing.assert_array_equal(ax.images[0].get_array(), prob.loc[subsets, subjects])


def test_rates_curves_and_densities_are_the_fits():
    result = example_fit("trial")
    ax = drawn(plots.response_rates, result, arm="vaccine")
    assert list(np.ravel([x.get_xdata() for x in ax.lines])) == list(
        result.response_rates("vaccine")["estimate"]
    )
    prob, truth = [0.99, 0.9, 0.8, 0.1], [1, 0, 1, 0]
    assert drawn(plots.roc, prob, truth).get_legend().get_texts()[0].get_text() == "AUC 0.750"
    assert drawn(plots.fdr, prob, truth).lines[0].get_ydata().max() == 0.5
    x, y = drawn(plots.density, example_fit("mixture", "em")).lines[0].get_data()
    assert np.trapezoid(y, x) == pytest.approx(1, abs=0.02)
    ends = [
        line.get_ydata()[-1] for line in drawn(plots.em_path, example_fit("linear", "em")).lines
    ]
    assert ends == pytest.approx([0] * 7, abs=1e-6)


def test_a_method_without_a_rate_keeps_its_row():
    model = ppl_mix.MixedModel("y ~ x + (1 | g)", grouped_table())
    ax = drawn(plots.comparison, ppl_mix.compare(model, ["gibbs", "em", "da"], seed=1))
    assert len(ax.patches) == 1
    assert [x.get_text().split(" in ")[0] for x in ax.texts[1:]] == ["maximum likelihood", "no fit"]


@pytest.mark.proof
@pytest.mark.warns(maybe=SHORT_RUN)
def test_255_subsets_with_dollars_in_their_names_stay_legible():
    counts = ppl_mix.simulate_trial(12, subsets=255, seed=1)
    counts["subset"] = r"$\oops{" + counts["subset"] + "$"
    model = ppl_mix.ResponderModel(counts, screen=False)
    result = ppl_mix.fit(model, seed=1, draws=20, tune=10, chains=1)
    for plot in OF_A_TRIAL:
        boxes = [x.get_window_extent() for x in drawn(plot, result).get_yticklabels()]
        assert not any(
            a.shrunk(1, 0.8).overlaps(b.shrunk(1, 0.8))
            for a, b in itertools.pairwise(boxes)
            if a.height
        )


def test_without_axes_a_figure_is_made_and_the_wrong_fit_is_refused():
    assert plots.scores(example_fit("trial")).figure is plt.gcf()
    plt.close("all")
    for plot in [plots.proportions, plots.density, plots.em_path]:
        with pytest.raises(InputError):
            plot(example_fit("linear"))
    with pytest.raises(InputError, match="Did you mean 'IFNg'"):
        plots.proportions(example_fit("trial"), subsets="IFN")
