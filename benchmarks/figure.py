"""Draw docs/studies.png from the two studies' results, running whatever is not yet saved."""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.harness import options, run
from benchmarks.studies import PUBLISHED, SETS, SIZES, replicate, tasks

STYLES = {
    "GLM": {"color": "#CC79A7", "marker": "v"},
    "as published": {"color": "#E69F00", "marker": "s"},
    "default": {"color": "#0072B2", "marker": "o"},
    "oracle": {"color": "black", "linestyle": ":"},
}


def draw_panel(axes, results, study, measure):
    cell = results.query("outcome == 'continuous' and scenario == 1 and measure == @measure")
    errors = cell.pivot_table("absolute", "N", "method")
    paper = PUBLISHED.query("study == @study and scenario == 1 and measure == @measure")
    errors["as published"] = paper[paper.method != "GLM"].set_index("N").mae
    for method, style in STYLES.items():
        axes.loglog(errors[method], label=method, **style)
    axes.set_xticks(SIZES[study], [f"{size:,}" for size in SIZES[study]])
    axes.set_yticks([0.01, 0.03, 0.1, 0.3], ["0.01", "0.03", "0.1", "0.3"])
    axes.minorticks_off()
    axes.set_title(f"Study {study}: {measure}")
    axes.spines[["top", "right"]].set_visible(False)


if __name__ == "__main__":
    settings, figure = options(__doc__), Figure(figsize=(10, 5.5), layout="constrained")
    for study, row in zip(SETS, figure.subplots(2, 4, sharey=True), strict=True):
        results = run(f"study{study}", replicate, tasks(study, SETS[study]), settings)
        for axes, measure in zip(row, ["direct", "expected", "difference", "ratio"], strict=True):
            draw_panel(axes, results, study, measure)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.supxlabel("Patients")
    figure.supylabel("Mean absolute error")
    figure.savefig(Path(__file__).parents[1] / "docs" / "studies.png", dpi=110)
