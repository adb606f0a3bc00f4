import dataclasses
import io
import sys

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text

from cvxcubic.cone import Cone
from cvxcubic.errors import ArgumentError, CvxCubicError
from tests.handmade import arc, make_front, sphere


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def ax():
    return Figure().add_subplot()


def rendered(ax):
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
    return ax


@pytest.mark.parametrize("rays", [[[1, 0], [0, 1]], [[3, 1], [1, 3]], [[-1, 4], [4, -1]]])
def test_two_objectives_show_what_the_knee_dominates(rays, ax):
    cone, units = Cone.from_rays(rays), np.array([1e-3, -1e3])
    front = make_front((1 - arc()) * units, names=["$_$ cost", "gain"], signs=[1, -1], cone=cone)
    assert rendered(front.plot(ax, c="red", ms=2, label="mine", cone=True)) is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"\$_\$ cost (min)", "gain (max)")
    assert np.array_equal(ax.lines[0].get_xydata(), front.f)
    assert ax.get_legend_handles_labels()[1] == ["mine"]
    apex, *rim, _ = ax.patches[0].get_xy()
    assert np.array_equal(apex, front.knee().f)
    directions = (rim - apex) * front.signs
    assert cone.contains(directions[1:-1]).all()
    edges = directions[[0, -1]] / np.linalg.norm(directions[[0, -1]], axis=1, keepdims=True)
    np.testing.assert_allclose(edges, cone.rays, atol=1e-6)


def test_three_objectives(ax):
    front = make_front(sphere(20, 3))
    solid = rendered(front.plot())
    assert solid.get_zlabel() == "f3 (min)"
    assert np.array_equal(solid.lines[0].get_data_3d(), front.f.T)
    rendered(front.plot(ax, ms=3))
    assert np.array_equal(ax.collections[0].get_array(), front.f[:, 2])


def test_parallel_coordinates_put_the_best_at_the_bottom(ax):
    front = make_front([[1, 10, 5, 0], [2, 30, 5, 4], [3, 20, 5, 1]], signs=[1, -1, 1, 1])
    rendered(front.plot(ax, label="mine"))
    heights = [line.get_ydata().tolist() for line in ax.lines]
    assert heights == [[0, 1, 0, 0], [0.5, 0, 0, 1], [1, 0.5, 0, 0.25]]
    assert ax.get_xticklabels()[1].get_text() == "f2 (max)"
    assert ax.get_legend_handles_labels()[1] == ["mine"]


def test_choosing_objectives(ax):
    front = make_front(sphere(9, 5))
    front.plot(ax, objectives=["f4", 0])
    assert np.array_equal(ax.lines[0].get_xydata(), front.f[:, [3, 0]])
    assert not ax.patches


@pytest.mark.parametrize("p", [1, 2, 3, 4])
@pytest.mark.parametrize("count", [0, 1])
def test_tiny_fronts(count, p):
    ax = rendered(make_front(np.ones((count, p))).plot())
    assert sum(len(line.get_xdata()) > 0 for line in ax.lines) == count


def test_convergence_keeps_an_exact_zero_in_view(ax):
    assert rendered(make_front(arc())[0].plot(ax)) is ax
    assert ax.get_yscale() == "log"
    _, middle, last = ax.lines[0].get_ydata()
    assert middle == 1e-3
    assert ax.get_ylim()[0] < last < 1e-15


@pytest.mark.parametrize("p", [2, 3, 5])
def test_paths(p):
    solution = make_front(sphere(2, p))[1]
    line = rendered(solution.plot_path()).lines[0]
    if p == 5:
        assert line.get_ydata().tolist() == [1] * 5
    else:
        drawn = line.get_data_3d() if p == 3 else line.get_data()
        assert np.array_equal(np.transpose(drawn), [iterate.f for iterate in solution.history])


def test_bad_arguments():
    front = make_front(arc())
    for call, message in [
        (lambda: front.plot(Figure()), "one matplotlib Axes"),
        (lambda: front.plot(Figure().add_subplot(projection="3d")), "ax is 3-D"),
        (lambda: front.plot(objectives="f1"), "list of names"),
        (lambda: front.plot(objectives=["f1", 2]), "not an objective"),
        (dataclasses.replace(front[0], history=()).plot, "no history"),
    ]:
        with pytest.raises(ArgumentError, match=message):
            call()


def test_without_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(CvxCubicError, match=r"cvxcubic\[plot\]"):
        make_front(arc()).plot()


@pytest.mark.parametrize("p", [2, 3, 4])
def test_dollar_signs_are_a_formula_only_if_they_make_one(p):
    names = ["$/kg in %$", "$$", "$f_1$", r"$\nothing$"][:p]
    ax = rendered(make_front(sphere(5, p), names=names).plot())
    texts = [text.get_text() for text in ax.figure.findobj(Text)]
    drawn = [r"\$/kg in %\$", r"\$\$", "$f_1$", r"\$\nothing\$"][:p]
    assert {f"{name} (min)" for name in drawn} <= set(texts)
