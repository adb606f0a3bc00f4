"""A front as an interactive page. Plotly is imported only when one is made."""

from typing import TYPE_CHECKING, Any

from cvxcubic.extras import MissingExtra

if TYPE_CHECKING:
    from cvxcubic.results.front import Front


def figure(front: "Front") -> Any:
    try:
        import plotly  # noqa: F401
    except ImportError as error:
        raise MissingExtra.of("An interactive figure", "plotly", "interactive") from error
    from cvxcubic.results.explorer.views import linked_views

    return linked_views(front)
