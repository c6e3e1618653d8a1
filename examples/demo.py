"""Run the README's examples, and show each before it runs: python examples/demo.py"""

import re
from pathlib import Path

import torch
from rich.console import Console
from rich.syntax import Syntax

README = Path(__file__).parents[1] / "README.md"


def main() -> None:
    """Each example is a section's title, and then its code."""
    torch.set_num_threads(1)  # more only slow a network this small
    console = Console()
    for section in README.read_text("utf-8").split("\n## "):
        title = section.partition("\n")[0]
        for code in re.findall(r"(?ms)^```python\n(.*?)^```", section):
            console.rule(title)
            console.print(Syntax(code, "python", background_color="default", word_wrap=True))
            exec(code, {"__name__": "__main__"})
    console.rule("Next: the tutorials, in docs/tutorials")


if __name__ == "__main__":
    main()
