"""Install from a wheel and from a git URL, and run the README's examples outside the checkout."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
PIP = [sys.executable, "-m", "pip", "--quiet"]


def check(source: str, folder: Path) -> None:
    """Dependencies come from this environment; the packages must come from `folder`."""
    subprocess.run([*PIP, "install", "--no-deps", "--target", folder, source], check=True)
    proof = (
        "import superlearn, tmle, standardization, pathlib\n"
        "for package in superlearn, tmle, standardization:\n"
        "    home = pathlib.Path(package.__file__).resolve().parent\n"
        "    assert home.parent == pathlib.Path.cwd().resolve() and (home / 'py.typed').exists()\n"
    )
    script = "\n".join([proof, *EXAMPLES])
    settings = {"cwd": folder, "env": os.environ | {"MPLBACKEND": "Agg"}, "check": True}
    subprocess.run([sys.executable, "-c", script], stdout=subprocess.DEVNULL, **settings)
    print(f"The README's {len(EXAMPLES)} examples run from an install by {folder.name}.")


with tempfile.TemporaryDirectory() as name:
    scratch = Path(name)
    assert EXAMPLES
    subprocess.run([*PIP, "wheel", "--no-deps", "--wheel-dir", scratch, ROOT], check=True)
    check(str(next(scratch.glob("*.whl"))), scratch / "wheel")
    check(f"git+{ROOT.as_uri()}", scratch / "git")
