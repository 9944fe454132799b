import io
from itertools import combinations

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text
from random_results import (
    ODD_NAMES,
    ONE_LENGTH,
    OUTPUTS,
    make_results,
    odd_outputs,
    with_jackknife,
    with_parameters,
    with_status,
    without_samples,
)

import buq_dask as buq
from buq_dask.report.text import printable
from buq_dask.statistics import with_sigma

PLOTS = [name for name in buq.__all__ if name.startswith("plot_")]
PLOTS = [name for name in PLOTS if name not in ("plot_map", "plot_sweep")]  # which take other input
pytestmark = pytest.mark.filterwarnings("ignore:Glyph .* missing from")


@pytest.fixture(scope="module")
def results():
    return make_results(years_spread=1.0, synthetic=1)


def drawn_texts(figure, monkeypatch):
    """Each text that reaches the image, with the room that it takes."""
    drawn, draw = [], Text.draw

    def recording(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text():
            drawn.append((text.get_text(), Text.get_window_extent(text, renderer)))

    monkeypatch.setattr(Text, "draw", recording)
    figure.set_dpi(100)
    FigureCanvasAgg(figure).draw()
    return drawn


def assert_legible(figure, texts):
    for text, box in texts:
        assert all(figure.bbox.padded(1).contains(*corner) for corner in box.corners()), text
    boxes = [(text, box.padded(-1).extents.tolist()) for text, box in texts]
    for (one, a), (other, b) in combinations(boxes, 2):
        assert a[2] <= b[0] or b[2] <= a[0] or a[3] <= b[1] or b[3] <= a[1], (one, other)


@pytest.mark.slow
@pytest.mark.parametrize("plot", PLOTS)
def test_odd_and_long_names_are_drawn_whole_and_touch_nothing(plot, monkeypatch):
    results = with_parameters(make_results(odd_outputs(), synthetic=1, years_spread=1.0))
    figure = getattr(buq, plot)(results)
    texts = drawn_texts(figure, monkeypatch)
    assert_legible(figure, texts)
    unwrapped = {text.replace("\n", "") for text, _ in texts}
    assert {*map(printable, ODD_NAMES)} <= unwrapped
    assert any(text.startswith("Synthetic series") for text in unwrapped)


@pytest.mark.parametrize("plot", PLOTS)
def test_dollars_are_not_read_as_mathematics(plot):
    results = make_results({"$x$": ("$u$", 1, 1, 0.5), "y": ("$u$", 1, 1, 0.5)})
    image = io.StringIO()
    with mpl.rc_context({"svg.fonttype": "none"}):
        getattr(buq, plot)(results).savefig(image, format="svg")
    assert ">$x$</text>" in image.getvalue()
    assert plot == "plot_correlation" or "$u$" in image.getvalue()


@pytest.mark.slow
@pytest.mark.parametrize("plot", PLOTS)
def test_two_hundred_outputs_are_all_legible(plot, monkeypatch):
    names = [f"gen_{i}_of_a_plant_{'with_a_long_name_' * (i % 4)}at_bus" for i in range(200)]
    outputs = {name: (f"unit {i % 3}", 10.0 + i, 1.0, 0.5) for i, name in enumerate(names)}
    figure = getattr(buq, plot)(make_results(outputs, samples=50))
    texts = drawn_texts(figure, monkeypatch)
    assert_legible(figure, texts)
    assert {*names} <= {text.replace("\n", "").partition("(")[0].strip() for text, _ in texts}
    assert figure.get_figwidth() < 10


@pytest.mark.parametrize(("bars", "reach"), [("paper", 2 * 700), ("best", 2.04523 * 1400)])
def test_bars_reach_their_interval_in_a_frame_for_each_unit(results, bars, reach):
    frames = buq.plot_estimates(with_jackknife(results, 2), bars=bars).axes
    assert [axes.get_xlabel() for axes in frames] == ["GW", "£ million/year", "t/year"]
    (bar,) = frames[1].collections[0].get_segments()
    assert bar[:, 0] == pytest.approx([77731.6873 - reach, 77731.6873 + reach])


def test_a_bar_stays_inside_the_bounds_and_the_foot_names_it():
    results = with_jackknife(make_results({"wind": ("GW", 1.0, 4.0, 0.5)}, years_spread=1.0))
    figure = buq.plot_estimates(results.assign_coords(lower_bound=("output", [0.0])))
    assert figure.axes[0].collections[0].get_segments()[0][:, 0] == pytest.approx([0, 5.09046])
    assert "30 single years or of the jackknife" in figure.texts[0].get_text()


@pytest.mark.parametrize(
    "lacking",
    [
        [],
        pytest.param(["yearly"], marks=pytest.mark.slow),
        pytest.param(["left_out"], marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("plot", PLOTS)
def test_every_plot_works_without_samples(plot, lacking, results, monkeypatch):
    few = without_samples(with_jackknife(results)).drop_vars(lacking)
    figure = getattr(buq, plot)(few, outputs=["co*", "em*"])
    texts = drawn_texts(figure, monkeypatch)
    assert_legible(figure, texts)
    assert {"cost_total", "emissions_total"} <= {text for text, _ in texts}


def test_without_samples_the_plots_are_of_the_years(results):
    few, only = without_samples(with_jackknife(results, 2)), {"outputs": "cost_total"}
    assert buq.plot_replicates(few, **only).axes[0].patches[0].get_data().values.sum() == 30
    assert buq.plot_convergence(few, **only).axes[0].lines[1].get_xydata()[-1] == pytest.approx(
        [30, 700]
    )
    (dot,) = buq.plot_diagnostic(few, **only).axes[0].containers
    assert dot.lines[0].get_xydata()[0] == pytest.approx([3 * 8760, 1400])


def test_of_very_many_outputs_the_totals_are_drawn():
    outputs = {f"gen_{i}": ("GWh", 1.0, 1.0, 0.5) for i in range(300)} | OUTPUTS
    figure = buq.plot_replicates(make_results(outputs, ONE_LENGTH, samples=20))
    assert [axes.get_title() for axes in figure.axes] == [
        "cost_total",
        "emissions_total",
        "peak_unmet_total",
    ]
    assert "3 of 305 outputs" in figure.texts[0].get_text()


def test_each_bar_stands_beside_its_own_name(results):
    axes = buq.plot_estimates(results).axes[0]
    names = {label.get_position()[1]: label.get_text() for label in axes.get_yticklabels()}
    dots = [bars.lines[0] for bars in axes.containers]
    shown = {names[y]: (x, dot.get_mfc()) for dot in dots for x, y in dot.get_xydata()}
    assert {name: x for name, (x, _) in shown.items()} == results.point[:3].to_series().to_dict()
    assert [name for name, (_, face) in shown.items() if face == "white"] == ["peak_unmet_total"]


def test_the_band_of_the_years_is_on_the_scale_of_sigma():
    (axes,) = buq.plot_diagnostic(make_results(years_spread=2.0), outputs=["cost_total"]).axes
    weeks, months = (bars.lines[0].get_xydata() for bars in axes.containers)
    assert weeks == pytest.approx(np.array([[2016, 700], [8064, 700]]))
    assert months == pytest.approx(np.array([[8760, 700], [26280, 700]]))
    assert axes.lines[0].get_ydata() == pytest.approx([1400, 1400])
    (band,) = axes.patches
    assert 700 < band.get_y() < 1400 < band.get_y() + band.get_height()
    assert axes.texts[0].get_text() == "bootstrap check: fails verification"


@pytest.mark.parametrize("fixed", [0, 525])
def test_the_curve_of_required_length_follows_the_formula(results, fixed):
    results = with_parameters(results) if fixed else results
    (axes,) = buq.plot_required_length(results, outputs=["cost_total"]).axes
    targets, years = axes.lines[0].get_data()
    assert years == pytest.approx(1400**2 / (targets**2 - fixed**2), rel=1e-6)
    answer = buq.required_length(results, "cost_total", sigma=targets[0], kind="best")
    band = axes.collections[0].get_paths()[0].vertices
    ends = band[band[:, 0] == targets[0], 1]
    assert [ends.min(), ends.max()] == pytest.approx([answer.low, answer.high])


def test_the_correlations_are_those_of_the_replicates(results):
    axes = buq.plot_correlation(results).axes[0]
    names = [label.get_text() for label in axes.get_yticklabels()]
    assert len(names) == 4
    expected = np.corrcoef(results.replicates.sel(output=names, scheme="months", n_S=26280))
    assert np.asarray(axes.images[0].get_array()) == pytest.approx(expected)


def test_a_histogram_counts_every_solved_sample(results):
    figure = buq.plot_replicates(with_status(results, range(10), 2), outputs=["cost_total"])
    assert figure.axes[0].patches[0].get_data().values.sum() == 390
    assert "Failed: 10 of 400" in figure.texts[0].get_text()


def test_a_histogram_of_whole_units_has_a_bin_for_each():
    results = make_results({"units": ("GW", 60.0, 4.0, 0.5)}, ONE_LENGTH)
    results = with_sigma(results.assign(replicates=3 * (results.replicates / 3).round()))
    counts, edges, _ = buq.plot_replicates(results).axes[0].patches[0].get_data()
    assert edges % 3 == pytest.approx(1.5)
    assert np.diff(edges) == pytest.approx(3)
    assert counts.sum() == 400


def test_convergence_is_the_sigma_of_the_first_samples(results):
    (axes,) = buq.plot_convergence(results, outputs=["cost_total"]).axes
    counts, sigmas = axes.lines[1].get_data()
    values = results.replicates.sel(output="cost_total", scheme="months", n_S=26280).values
    assert counts[-1] == 400
    assert sigmas == pytest.approx([values[:k].std(ddof=1) * np.sqrt(3 / 4) for k in counts])


@pytest.mark.parametrize("plot", PLOTS)
def test_an_unknown_output_gets_a_suggestion(plot, results):
    with pytest.raises(buq.BadInput, match="Did you mean 'cost_total'"):
        getattr(buq, plot)(results, outputs=["cost_totl"])


@pytest.mark.parametrize("plot", sorted({*PLOTS} - {"plot_estimates"}))
def test_what_cannot_be_plotted_says_why(plot, results):
    with pytest.raises(buq.BadInput, match="the same in every sample"):
        getattr(buq, plot)(results, outputs=["cap_nuclear_region3"])
    with pytest.raises(buq.BadInput, match="two or more solved samples"):
        getattr(buq, plot)(with_status(results.drop_vars("yearly"), range(400), 2))


def test_numbered_columns_match_the_numbered_rows():
    outputs = {f"output_{i}": ("GW", 1.0, 1.0, 0.5) for i in range(1, 101)}
    axes = buq.plot_correlation(make_results(outputs, ONE_LENGTH, samples=20)).axes[0]
    rows = [label.get_text() for label in axes.get_yticklabels()]
    columns = {label.get_position()[0]: label.get_text() for label in axes.get_xticklabels()}
    assert len(columns) == 10
    assert all(rows[x] == f"output_{number} ({number})" for x, number in columns.items())


def test_a_figure_of_estimates_takes_labels_and_names_its_warnings():
    labels = {"cost_total": "System cost", "peak_unmet_total": "Peak shortfall"}
    figure = buq.plot_estimates(make_results(), outputs=labels)
    assert [axes.get_yticklabels()[0].get_text() for axes in figure.axes] == [*labels.values()]
    assert figure.legends[0].texts[1].get_text() == "warning: peak"
