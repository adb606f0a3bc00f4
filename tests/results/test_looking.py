"""Values by expression and by column, and the pictures of variables."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.sparse as sp

import cvxcubic as cc

w, X = cp.Variable(3, name="w", nonneg=True), cp.Variable((2, 2), name="X")
GAINS = np.array([1.0, 2.0, 4.0])


@pytest.fixture(scope="module")
def problem():
    costs = {"risk": cp.sum_squares(w), "gain": cp.Maximize(GAINS @ w)}
    return cc.VectorProblem(costs, [cp.sum(w) == 1, w[2] * np.array([[1, 2], [3, 4]]) == X])


@pytest.fixture(scope="module")
def front(problem):
    yield problem.pareto_front(7)
    plt.close("all")


EXPRESSIONS = [
    cp.norm1(w - 0.2),
    X @ w[:2],
    cp.multiply(X, X.T) / w[2],
    sp.eye_array(3, format="csr") @ cp.nlp.sin(w),
    cp.quad_form(w, np.diag([1, -1, 2])),
    cp.sigma_max(X) * cp.Parameter(value=3.0),
    cp.Constant(2.0),
    cp.perspective(cp.square(w[0]), cp.Variable(name="s", nonneg=True)),
]


@pytest.mark.parametrize("expression", EXPRESSIONS[:-1], ids=str)
def test_expressions_have_cvxpys_values(expression, front):
    w.value = X.value = None
    found = front[expression]
    assert w.value is None and found.shape == (7, *expression.shape)
    for point, value in zip(front, found, strict=True):
        w.value, X.value = point[w], point[X]
        assert value == pytest.approx(expression.value) and (point[expression] == value).all()
    assert front[:0][expression].shape == (0, *expression.shape)


def test_an_atom_whose_value_needs_the_variables():
    x, s = cp.Variable(bounds=[1, 2]), cp.Variable(nonneg=True)
    front = cc.VectorProblem([x, -x], [s == 4]).pareto_front(3)
    assert front[cp.perspective(cp.square(x), s)] == pytest.approx(front[x] ** 2 / 4)
    assert x.value is None


def test_a_deep_expression(front):
    state = w[2]
    for _ in range(2000):
        state = cp.maximum(state, state)
    assert (front[state] == front[w][:, 2]).all()


def test_what_has_no_value_is_named(front):
    with pytest.raises(cc.ArgumentError, match="'s' is not a variable"):
        front[EXPRESSIONS[-1]]
    with pytest.raises(cc.ArgumentError, match="'rate' has no value"):
        front[cp.Parameter(name="rate") * w]


def test_every_column_is_a_key(front):
    table = front.to_frame()
    for name in table:
        assert (front[name] == table[name].to_numpy()).all() and front[3][name] == table[name][3]


def test_ideal_and_nadir_are_in_the_users_signs(front):
    assert front.ideal == pytest.approx([1 / 3, 4]) and front.nadir == pytest.approx([1, 7 / 3])
    assert np.isnan(front[:0].ideal).all()


def test_a_table_gives_starts(problem, front):
    assert len(problem.pareto_front(5, starts=front.to_frame(), route="dense")) == 5


@pytest.mark.parametrize("shades", [np.arange(7), list(range(7)), "w[2]", w[2]], ids=str)
@pytest.mark.parametrize("objectives", [None, [0, 1, 0], [0, 1, 0, 1]])
def test_points_are_coloured_by_numbers(shades, objectives, front):
    ax = front.plot(c=shades, cmap="plasma", objectives=objectives)
    (key,) = [each for each in ax.collections if each.colorbar]
    wanted = front[w][:, 2] if isinstance(shades, str | cp.Expression) else np.arange(7)
    assert (key.norm.vmin, key.norm.vmax) == (wanted.min(), wanted.max())
    assert key.cmap.name == "plasma"
    plt.close(ax.figure)


def test_colours_and_bad_shades(front):
    assert front.plot(c="red").lines[0].get_color() == "red"
    with pytest.raises(cc.ArgumentError, match="each of the 7 points"):
        front.plot(c=np.arange(5))


def test_a_cone_is_drawn_unasked_only_if_it_is_unusual(front):
    x, cone = cp.Variable(), cc.Cone.from_rays([[1, 0.2], [0.2, 1]])
    other = cc.VectorProblem([x**2, (x - 1) ** 2], cone=cone).pareto_front(5)
    plots = front.plot(), front.plot(cone=True), other.plot(), other.plot(cone=False)
    assert [len(ax.patches) for ax in plots] == [0, 1, 1, 0]


def test_a_composition_is_stacked(front):
    ax = front.plot_variables(w, labels=["cash", "bonds", "$tock$"], against="gain")
    assert len(ax.collections) == 3 and not ax.lines and ax.get_xlabel() == "gain (max)"
    assert [text.get_text() for text in ax.get_legend().texts][:2] == ["cash", "bonds"]
    tops = ax.collections[0].get_paths()[0].vertices
    assert tops[:, 1].max() == pytest.approx(1 / 3, abs=1e-4)


def test_a_path_is_lines_in_column_major_order(front):
    ax = front.plot_variables("X", against=w[2])
    assert [text.get_text() for text in ax.get_legend().texts][1] == "X[1,0]"
    assert ax.lines[1].get_ydata() == pytest.approx(3 * ax.lines[1].get_xdata(), abs=1e-6)


def test_entries_in_different_units_share_an_axis(front):
    ax = front.plot_variables(
        cp.hstack([1e-4 * w[2], 1e5 * w[2]]), relative=True, labels=["m", "Pa"]
    )
    largest = front[w][:, 2].max()
    assert [text.get_text() for text in ax.get_legend().texts] == [
        f"m / {1e-4 * largest:.3g}",
        f"Pa / {1e5 * largest:.3g}",
    ]
    for line in ax.lines:
        assert line.get_ydata() == pytest.approx(front[w][:, 2] / largest)


def test_many_entries_share_one_grey(front):
    ax = front.plot_variables(cp.hstack([k * w for k in range(1, 6)]), stacked=False)
    assert len(ax.lines) == 15 and ax.get_legend().texts[-1].get_text() == "5 others"
    with pytest.raises(cc.ArgumentError, match="3 names"):
        front.plot_variables(w, labels=["cash"])


def test_log_fronts_are_drawn_on_log_axes(problem):
    front = problem.pareto_front(5, spacing="log")
    ax = front.plot(cone=True, band=True)
    assert ax.get_xscale() == ax.get_yscale() == front.plot_variables().get_xscale() == "log"
