"""Print the oldest version of each dependency that pyproject.toml allows, as pip's requirements."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["files"], *extras["dask"]]:
    name, oldest = requirement.split(">=")  # fails if a dependency has no lower bound
    print(f"{name}=={oldest}")
