"""Names beside the points of a scatter plot."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.transforms import Bbox

from wm_gym import _palette as palette
from wm_gym.evaluation.reports import style

_MARKER_PIXELS = 7
_LINE = {"arrowstyle": "-", "color": palette.GREY, "lw": 0.5, "shrinkA": 0, "shrinkB": 4}
_OFFSETS = [(side * 9, up) for up in (0, 12, -12, 24, -24, 36, -36) for side in (1, -1)]  # points


@style.any_script()
def label_points(
    figure: Figure, axis: Axes, points: Sequence[tuple[float, float]], names: Sequence[str]
) -> None:
    """Put each name at the nearest free place, with a line to its point. Set the limits first."""
    renderer = FigureCanvasAgg(figure).get_renderer()
    figure.draw(renderer)  # which settles the layout
    pixels = [axis.transData.transform(point) for point in points]
    taken = [Bbox([pixel, pixel]).padded(_MARKER_PIXELS) for pixel in pixels]
    for point, name in zip(points, names, strict=True):
        label = axis.annotate(
            name, point, (0, 0), textcoords="offset points", va="center", size=9, arrowprops=_LINE
        )
        label.set_in_layout(False)
        for across, up in [*_OFFSETS, _OFFSETS[0]]:  # back to the nearest, if none is free
            label.set_position((across, up))
            label.set_horizontalalignment("left" if across > 0 else "right")
            label.update_positions(renderer)
            box = Text.get_window_extent(label, renderer)  # without its line
            inside = axis.bbox.contains(*box.min) and axis.bbox.contains(*box.max)
            if inside and not box.count_overlaps(taken):
                break
        taken.append(box)
