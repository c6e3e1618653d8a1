"""A picture, as a block of a report."""

import base64
import html
from collections.abc import Callable
from typing import Any, NamedTuple

from wm_gym._blocks import Paragraph


class Picture(NamedTuple):
    """`draw` takes the module `report_figures`, so that only a page loads matplotlib."""

    description: str
    draw: Callable[[Any], Any]

    def text(self) -> str:
        return ""

    def html(self) -> str:
        from wm_gym.evaluation.reports import report_figures, style

        data = base64.b64encode(style.as_svg(self.draw(report_figures))).decode()
        image = (
            f'<img alt="{html.escape(self.description)}" src="data:image/svg+xml;base64,{data}">'
        )
        return f"{Paragraph(self.description).html()}\n{image}"
