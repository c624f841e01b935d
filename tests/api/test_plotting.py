import dataclasses

import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from tests.support import example_of, written_out


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("Gaussian", stats.norm(2, 2**0.5)),
        ("GaussianMean", stats.norm(2, 2**0.5)),
        ("GaussianCovariance", stats.norm(2, 2**0.5)),
        ("LogNormal", stats.lognorm(0.4, scale=np.exp(0.4))),
        ("Gamma", stats.gamma(0.4, scale=2.5)),
        ("Dirichlet", stats.beta(2, 3)),
    ],
)
def test_the_curve_is_the_fitted_density_and_lies_in_its_band(name, law):
    axes = jt.plot(example_of(name)).axes[0]
    x, density = axes.lines[0].get_data()
    np.testing.assert_allclose(density, law.pdf(x), rtol=1e-6)
    assert axes.collections[0].get_paths()[0].contains_point((x[50], density[50]))


def test_counts_get_bars_and_coefficients_get_intervals():
    heights = [bar.get_height() for bar in jt.plot(example_of("Bernoulli")).axes[0].patches]
    np.testing.assert_allclose(heights, [0.6, 0.4])
    points = jt.plot(example_of("LinearRegression")).axes[0].lines[0]
    np.testing.assert_allclose(np.float64(points.get_xdata()), [2, 3])


def test_effects_are_in_their_own_units_with_whole_names():
    names = ("years of schooling, squared, times whether the household is in a city", "pay", "y")
    params = {"intercept": 1.0, "coef": [np.log(4), 1e-5]}
    large, small = jt.plot(written_out(jt.LogisticRegression(), params, columns=names)).axes
    assert large.get_yticklabels()[0].get_text().replace("\n", " ") == names[0]
    for axes, ratio in [(large, 4), (small, np.exp(1e-5))]:
        ratios = np.float64([label.get_text() for label in axes.get_xticklabels()])
        np.testing.assert_allclose(np.log(ratios), axes.get_xticks(), atol=1e-11)
        assert 1 in ratios
        np.testing.assert_allclose(np.float64(axes.lines[0].get_xdata()), np.log(ratio))
    assert small.get_xlabel() == "odds ratio"


def test_a_cross_tabulation_has_a_bar_for_each_cell():
    cells = [(a, b) for a in ("north", r"$\oops{$") for b in ("no", r"$\yes$")]
    release = written_out(jt.Counts(cells), {"count": [10, 20, 30, 40]}, columns=("a", r"$\b{$"))
    figure = jt.plot(release)
    figure.draw_without_rendering()
    assert [bar.get_width() for bar in figure.axes[0].patches] == [10, 30, 20, 40]
    assert [each.get_text().strip() for each in figure.legends[0].get_texts()] == ["no", r"$\yes$"]


def test_the_matrix_of_many_columns_has_all_their_correlations():
    covariance = 0.5 ** np.abs(np.subtract.outer(*[np.arange(20)] * 2))
    figure = jt.plot(written_out(jt.Gaussian(), {"mean": np.ones(20), "covariance": covariance}))
    np.testing.assert_allclose(figure.axes[-1].images[0].get_array(), covariance)
    assert len(figure.axes[-1].get_yticklabels()) == 20


def test_names_stay_text(tmp_path):
    release = dataclasses.replace(example_of("Gaussian"), columns=(r"$\oops{$", "年齢\n<b>"))
    figure = jt.plot(release, tmp_path / "plot.png")
    assert [axes.get_xlabel() for axes in figure.axes[:2]] == [r"$\oops{$", "年齢\\n<b>"]
    np.testing.assert_allclose(figure.axes[2].images[0].get_array()[0], [1, 6**-0.5])
    with pytest.raises(ValueError, match="too few rows"):
        jt.plot(dataclasses.replace(release, status=np.int32(1)))
