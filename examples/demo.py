"""Show the README's first example, and run it: python examples/demo.py"""

import re
from pathlib import Path

import torch
from rich.console import Console
from rich.syntax import Syntax

README = Path(__file__).parents[1] / "README.md"


def main() -> None:
    """It trains PPO at its defaults, and prints it beside the paper's policy."""
    torch.set_num_threads(1)  # more only slow a network this small
    code = re.findall(r"(?ms)^```python\n(.*?)^```", README.read_text("utf-8"))[0]
    console = Console()
    console.print(Syntax(code, "python", background_color="default", word_wrap=True))
    console.rule("This takes about half a minute")
    exec(code, {"__name__": "__main__"})
    console.rule("Next: the README's other examples, and docs/tutorials")


if __name__ == "__main__":
    main()
