"""Run the tutorials, and write what each block prints or draws into the page below it."""

import contextlib
import io
import re
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

TUTORIALS = sorted(Path(__file__).parent.glob("tutorial-*.md"))
_STEP = re.compile(
    r"(?P<block>```python\n(?P<code>.*?)```\n)(?:\n```text\n.*?```\n)?(?=(?:\n!\[[^\n]*\]\((?P<plot>\S+)\))?)",
    re.DOTALL,
)


def with_output(page, plots):
    """Return the page's text with fresh output. Its figures are saved in the folder `plots`."""
    names = {"__name__": "__main__"}

    def run(step):
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed), warnings.catch_warnings(action="always"):
            warnings.showwarning = lambda message, *_: print(f"Warning: {message}")
            exec(compile(step["code"], page.name, "exec"), names)
        if step["plot"]:
            plt.figure(plt.get_fignums()[-1]).savefig(plots / step["plot"], dpi=90)
            plt.close("all")
        text = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return step["block"] + f"\n```text\n{text}```\n" * bool(text)

    wide = pd.option_context("display.width", 120, "display.max_columns", 20)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), wide:
        return _STEP.sub(run, page.read_text("utf-8"))


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for tutorial in TUTORIALS:
        tutorial.write_text(with_output(tutorial, tutorial.resolve().parent), "utf-8")
