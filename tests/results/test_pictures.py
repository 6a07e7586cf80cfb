import base64
import io
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib import dates, pyplot

import motes
from motes._markup import model_html
from support.results import AUTOREGRESSION, SERIES, Y, autoregression, fit_of

AWKWARD = "_<script>&$\\nope{$ 東京\x0b"
AHEAD = ["2024-03-08", "2024-03-09", "2024-03-12"]


class Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(markup)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data

    def pictures(self):
        """The text in each."""
        images = (base64.b64decode(source.partition(",")[2]) for source in self.sources)
        return ["".join(ElementTree.fromstring(image).itertext()) for image in images]


def titles(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return [axes.get_title() for axes in figure.axes]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_ribbons_are_the_quantiles_of_the_particles_and_points_are_the_data():
    run = motes.simulate(motes.parse(AUTOREGRESSION), {}, [1, 2, 3], n_particles=50, observe=True)
    figure = motes.plot(run, variables="y", data=SERIES)
    assert titles(figure) == ["y"]
    (axes,) = figure.axes
    median, points = axes.lines
    np.testing.assert_allclose(median.get_ydata(), run["y"].median("particle"))
    np.testing.assert_array_equal(points.get_ydata(), Y)
    outline = np.unique(axes.collections[0].get_paths()[0].vertices[:, 1])
    np.testing.assert_allclose(outline, np.unique(run["y"].quantile([0.025, 0.975], "particle")))


def test_a_large_array_shows_its_first_cells_or_those_asked_for():
    model = motes.parse("initial(x[, ]) <- 10 * i + j\nupdate(x[, ]) <- x[i, j]\ndim(x) <- c(9, 9)")
    run = motes.simulate(model, {}, [0, 1])
    assert "first 24 of 81" in motes.plot(run).get_supxlabel()
    figure = motes.plot(run, variables=["x[7,2]"])
    assert titles(figure) == ["x[7, 2]"]
    assert list(figure.axes[0].lines[0].get_ydata()) == [72, 72]


def test_a_state_called_time_is_drawn_against_the_time_axis():
    model = motes.parse("initial(time) <- 5\nupdate(time) <- 2 * step")
    (line,) = motes.plot(motes.simulate(model, {}, [0, 3])).axes[0].lines
    assert line.get_xydata().tolist() == [[0, 5], [3, 4]]


def test_forecast_fans_follow_the_fit_by_scenario_on_an_axis_of_dates(results):
    fit = results["fit"]
    forecast = fit.forecast(AHEAD, scenarios={"same": {}, "up": {"drift": 2}}, n_draws=10)
    figure = fit.plot(forecast=forecast)
    assert titles(figure) == ["y: east", "y: west"]
    assert legend(figure) == ["fit", "same", "up", "50%", "95%", "data"]
    axes = figure.axes[1]
    assert isinstance(axes.xaxis.get_major_formatter(), dates.ConciseDateFormatter)
    fitted, _, up, _ = axes.lines
    assert len(fitted.get_xdata()) == 4
    np.testing.assert_allclose(up.get_ydata(), forecast["y"][1, 1].median("draw"))


def test_traces_show_each_chain_and_keep_warm_up_apart(results):
    figure = results["fit"].plot("traces", variables=["drift[west]"])
    assert titles(figure) == ["drift[west]"]
    lines = figure.axes[0].lines
    np.testing.assert_array_equal(lines[1].get_ydata(), results["fit"].posterior["drift"][1, :, 1])
    assert [line.get_xdata().max() for line in lines] == [39, 39, -1, -1]


def test_pairs_show_the_prior_as_a_density():
    draws = {"a": np.linspace(0.2, 0.6, 100)}
    figure = fit_of(autoregression(), draws, prior="a ~ Uniform(0, 2)").plot("pairs")
    assert legend(figure) == ["posterior", "prior"]
    np.testing.assert_allclose(figure.axes[0].patches[1].get_data().values, 0.5, rtol=0.3)


def test_the_filters_picture_marks_where_the_data_were_impossible():
    model = motes.parse(AUTOREGRESSION.replace("Normal(x, 0.7)", "Uniform(0, 2)"))
    run = motes.likelihood(model, SERIES, n_particles=10).run({})
    figure = motes.plot(run)
    ess, mark = figure.axes[0].lines
    np.testing.assert_array_equal(ess.get_ydata(), run.ess)
    assert (legend(figure), mark.get_xdata()[0]) == (["data impossible"], 4)


def test_a_mistaken_picture_is_refused_and_leaves_no_figure(results):
    for mistake, message in [
        (lambda: results["fit"].plot("trace"), "Did you mean 'traces'"),
        (lambda: results["profile"].plot("pairs"), "It has: profile"),
        (lambda: results["fit"].plot(variables=["y[3]"]), "no variable called 'y"),
        (lambda: motes.plot(results["fit"].posterior), "nothing to draw"),
        (lambda: motes.plot(results["fit"].trajectories(n_draws=2), data=SERIES), "has dates"),
        (lambda: motes.plot([1, 2]), "cannot draw a list"),
    ]:
        with pytest.raises(motes.ParameterError, match=message):
            mistake()
    assert not pyplot.get_fignums()


def test_a_report_is_one_page_with_all_that_repeats_the_run(result, tmp_path):
    result.report(tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert len(page.pictures()) == (1 if isinstance(result, motes.Profile) else 5)
    assert all(source.startswith("data:image/") for source in page.sources)
    assert not page.tags & {"script", "link"}
    for fact in (AUTOREGRESSION, "2024-03-04", "2.6", "seed1", f"motes {motes.__version__}"):
        assert fact in page.text
    assert all(warning in page.text for warning in result.warnings)


@pytest.mark.filterwarnings("error")
def test_users_text_stays_text_in_pages_and_pictures(tmp_path):
    model = motes.parse(f"{AUTOREGRESSION}# </pre><script>", name=AWKWARD)
    likelihood = motes.likelihood(model, {AWKWARD: SERIES}, n_particles=10)
    fit = fit_of(likelihood, {"drift": [[0.1], [0.2]]}, per_group=["drift"], warnings=[AWKWARD])
    forecast = fit.forecast([9], scenarios={AWKWARD: {}}, n_draws=2)
    fit.report(tmp_path / "report.html", forecast=forecast)
    report = (tmp_path / "report.html").read_text("utf-8")
    for markup in (report, fit._repr_html_(), model_html(model)):
        page = Page(markup)
        assert "script" not in page.tags
        assert AWKWARD in page.text
    pictures = Page(report).pictures()
    assert pictures[0].count(AWKWARD.strip()) == 2
    assert all(AWKWARD.strip() in picture for picture in pictures)
