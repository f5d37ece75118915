import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.special import logit

import rpd_dask as rpd

QUICK = rpd.ProjectionDepth(n_directions=300, n_pilot=50)


@pytest.fixture(scope="module", params=["in memory", "lazy"])
def network(request):
    curves = rpd.datasets.bike_network(15, 400, 4)
    return curves if request.param == "in memory" else curves.chunk(curve=2500)


@pytest.fixture(scope="module")
def detector(network):
    return rpd.OutlierDetector(QUICK).fit(network)


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.savefig(io.BytesIO())  # Some faults show only in drawing.


def line(ax, label):
    (found,) = (each for each in ax.lines if label in each.get_label())
    return found.get_xydata()


def test_curves_are_sampled_and_say_so(network, detector, ax):
    depths = detector.score_samples(network).compute()
    assert rpd.plot.curves(network, depths, ax=ax, most=50) is ax
    assert "of 6,000 curves" in ax.get_title("right")
    np.testing.assert_array_equal(line(ax, "median")[:, 1], network[depths.argmax("curve")])


def test_the_density_marks_the_threshold(network, detector, ax):
    rpd.plot.depth_density(detector.score_samples(network), detector, ax=ax)
    assert line(ax, "threshold")[0, 0] == logit(detector.threshold_)


@pytest.mark.parametrize("by", [None, "weekday"])
def test_the_outlier_comes_with_its_contributions(by, network, ax):
    model = rpd.OutlierDetector(QUICK, by=by).fit(network)
    worst = int(model.score_samples(network).argmin("curve"))
    rpd.plot.outlier(network, model, ax=ax)
    heights = [bar.get_height() for bar in ax.child_axes[0].patches]
    np.testing.assert_allclose(heights, model.explain(network[[worst]]).contribution[0])


def test_time_and_calendar_show_each_days_least_depth(network, detector, ax):
    depths = detector.score_samples(network).compute()
    least = depths.groupby("date").min()
    rpd.plot.depth_over_time(depths, detector, ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), least)
    image = rpd.plot.calendar(depths, ax=ax.figure.add_subplot()).collections[0].get_array()
    assert (image.count(), image[2, 1]) == (400, least.sel(date="2024-01-10"))  # A Wednesday.
    with pytest.raises(rpd.InputError, match="no dates"):
        rpd.plot.calendar(depths.to_numpy(), ax=ax)


def test_group_names_stay_text(network, ax):
    names = np.where(network.weekday == "Sunday", r"$\oops$", "_others")
    rpd.plot.deepest_by_group(network, names, QUICK, ax=ax)
    assert len(ax.get_legend().get_texts()) == 2
    np.testing.assert_array_equal(
        line(ax, "oops")[:, 1], rpd.deepest(network[names != "_others"], QUICK)
    )


def test_the_boundary_is_the_classifiers(network, ax):
    classifier = rpd.DDClassifier(QUICK).fit(network, "weekday")
    rpd.plot.depth_depth(classifier, network, "weekday", ("Saturday", "Friday"), ax=ax)
    x, y = line(ax, "boundary")[1]
    assert y / x == pytest.approx(classifier.slopes_[1])


@pytest.mark.parametrize(
    ("plot", "kind"),
    [
        ("boxplot", "FunctionalBoxplot"),
        ("outliergram", "Outliergram"),
        ("magnitude_shape", "MagnitudeShape"),
    ],
)
def test_classical_plots_count_their_flags(plot, kind, network, ax):
    getattr(rpd.plot, plot)(network, ax=ax)
    count = int((getattr(rpd, kind)().fit_predict(network) == -1).sum())
    assert len(line(ax, f"flagged ({count:,})"))


def test_convergence_ends_at_the_depth(network, detector, ax):
    rpd.plot.convergence(network, detector, ax=ax)
    least = float(detector.score_samples(network).min())
    np.testing.assert_allclose(line(ax, "least deep")[-1], [300, least], rtol=1e-5)
