import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure

import standardization
from standardization import plot_against_glm, plot_funnel, plot_league, plot_overlap
from standardization._app.report.plots import plot_sensitivity

COLUMNS = {"outcome": "outcome", "provider": "provider", "covariates": ["age", "severity"]}


@pytest.fixture
def ax():
    return Figure((8, 5)).subplots()


@pytest.fixture(scope="module")
def data():
    return standardization.simulate_providers(providers=8, patients=1200, effect_sd=0.7)[0]


@pytest.fixture(scope="module")
def direct(data):
    return standardization.direct(data, **COLUMNS, learners="glm", folds=2)


@pytest.fixture(scope="module")
def indirect(data):
    return standardization.indirect(data, **COLUMNS, learners="glm", folds=2)


@pytest.fixture(scope="module", params=["binary", "continuous"])
def thousand(request):
    data, _ = standardization.simulate_providers(
        providers=1000, patients=8_000, effect_sd=0.7, outcome_type=request.param
    )
    learners = {"outcome": "glm", "provider": "mean"}
    return standardization.indirect(data, **COLUMNS, learners=learners, folds=2)


def points(ax):
    """Return the drawn points, with the verdict that the legend gives each."""
    groups = [group for group in ax.collections if isinstance(group, PathCollection)]
    return pd.concat(
        pd.DataFrame(group.get_offsets().data, columns=["x", "y"]).assign(
            flag=group.get_label().split(" (")[0].lower()
        )
        for group in groups
    )


def sides(ax, drawn, level):
    """Return where each point lies against the drawn lines."""
    lines = {line.get_gid(): line.get_data() for line in ax.lines}
    low, high = (np.interp(drawn["x"], *lines[f"{side} {level}"]) for side in ("low", "high"))
    return np.select([drawn["y"] > high, drawn["y"] < low], ["higher", "lower"], "as expected")


def on_the_plot(table):
    """Providers with a twentieth of the lower quartile's precision are only listed."""
    judged = table.dropna(subset="flag")
    precisions = judged["null_error"] ** -2
    return judged[precisions >= precisions.quantile(0.25) / 20]


def assert_agrees(ax, table, level):
    drawn, judged = points(ax), on_the_plot(table)
    seen = zip(drawn["y"], sides(ax, drawn, level), strict=True)
    assert sorted(seen) == sorted(zip(judged["estimate"], judged["flag"], strict=True))


def words(ax):
    return " ".join(text.get_text().replace("\n", " ") for text in ax.texts)


@pytest.mark.parametrize("options", [{}, {"overdispersion": True, "min_volume": 5}])
def test_a_point_is_outside_the_funnel_exactly_when_flagged(thousand, ax, options):
    plot_funnel(thousand, ax=ax, **options)
    for level in (0.95, 0.99, 0.999):
        assert_agrees(ax, thousand.table(level=level, **options), level)
    drawn = points(ax)
    flags = drawn["flag"].replace("too few patients to tell", "as expected")
    assert sides(ax, drawn, 0.95).tolist() == flags.tolist()
    assert options or (flags != "as expected").sum() > 50
    assert drawn["x"].between(*ax.get_xlim()).all()
    arrows = [line.get_xdata() for line in ax.lines if line.get_gid() == "off the scale"]
    assert sum(map(len, arrows)) == (~drawn["y"].between(*ax.get_ylim())).sum()


def test_the_limits_have_no_notch_and_few_points_move_for_it(thousand, ax):
    plot_funnel(thousand, ax=ax)
    for line in ax.lines:
        if str(line.get_gid()).startswith(("high", "low")):
            x, y = line.get_data()
            assert (np.diff(np.abs(y - 1)) <= 0).all()
            assert (np.abs(np.diff(np.log(np.abs(y - 1)))) <= 1.5 * np.diff(np.log(x)) + 1e-9).all()
    table = on_the_plot(thousand.table())
    errors = table.sort_values(["estimate", "null_error"], ascending=[True, False])["null_error"]
    moves = np.log(points(ax).sort_values(["y", "x"])["x"].to_numpy() * errors**2)
    assert np.mean(np.abs(moves - np.median(moves)) > 0.1) < 0.03


@pytest.mark.parametrize("size", [1, 8])
def test_a_tiny_provider_does_not_set_the_scale_but_is_accounted_for(data, ax, size):
    tiny = data.nsmallest(size, "age").assign(provider="Tiny", outcome=1)
    profile = standardization.indirect(pd.concat([data, tiny]), **COLUMNS, learners="glm", folds=2)
    table = profile.table()
    plot_funnel(profile, ax=ax)
    assert table["estimate"].drop("Tiny").max() < ax.get_ylim()[1] < table["estimate"]["Tiny"] / 2
    assert f"Off the scale: Tiny ({size} patient" in words(ax)
    assert ax.get_xlim()[0] > 1


def test_a_title_the_users_words_and_one_highlighted_provider(direct, ax):
    names = {"outcome_name": "deaths", "provider_name": "clinic", "patient_name": "child/children"}
    plot_funnel(direct, ax=ax, title="Last year", highlight="P4", **names)
    [ring] = [line for line in ax.lines if line.get_gid() == "highlight"]
    assert list(ring.get_ydata()) == [direct.table()["estimate"]["P4"]]
    assert ax.get_title("left") == "Last year"
    assert ax.get_ylabel() == "Deaths: standardized rate"
    assert ax.get_xlabel().endswith("typical children")
    assert ax.yaxis.get_major_formatter()(0.25) == "25%"
    with pytest.raises(ValueError, match=r"highlight='P9' is not a provider\. Use one of P1, P2"):
        plot_funnel(direct, ax=ax, highlight="P9")


def test_the_funnel_follows_the_limits_and_adds_the_level_asked_for(direct, ax):
    table = direct.table(level=0.8).sort_values("null_error", ascending=False)
    assert plot_funnel(direct, ax=ax, level=0.8) is ax
    assert_agrees(ax, table, 0.8)
    [line] = [line for line in ax.lines if line.get_gid() == "high 0.8"]
    limits = np.interp(np.sort(points(ax)["x"]), *line.get_data())
    assert limits == pytest.approx(table["limit_high"].to_numpy(), rel=0.03)
    assert {"80% limits", "95% limits", "99.9% limits"} < set(ax.get_legend_handles_labels()[1])


def test_the_funnel_follows_the_false_discovery_rate(indirect, ax):
    plot_funnel(indirect, ax=ax, fdr=True)
    assert_agrees(ax, indirect.table(fdr=True), 0.95)
    assert "5% false discovery" in ax.get_legend_handles_labels()[1]


def test_outliers_are_named_and_no_others(indirect, ax):
    flagged = indirect.table().query("flag != 'as expected'").index
    assert len(flagged) > 1
    assert {text.get_text() for text in plot_funnel(indirect, ax=ax).texts} == set(flagged)


@pytest.mark.parametrize("plot", [plot_funnel, plot_league])
@pytest.mark.parametrize("left", [0, 1, 7])
def test_providers_with_no_verdict_are_accounted_for(direct, ax, plot, left):
    volume = [10_000, *direct.table()["n"].sort_values(ascending=False)][left]
    plot(direct, ax=ax, min_volume=volume)
    assert f"No verdict for {8 - left} (fewer than {volume} patients)" in words(ax)


def test_an_outcome_centred_on_zero_shows_the_difference(data, ax):
    centred = data.assign(outcome=np.random.default_rng(0).normal(size=len(data)))
    profile = standardization.indirect(centred, **COLUMNS, learners="glm", folds=2)
    assert plot_funnel(profile, ax=ax).get_ylabel() == "outcome: observed − expected"
    assert_agrees(ax, profile.table("difference"), 0.95)


def test_the_league_is_in_order_with_the_intervals(direct, ax):
    table = direct.table().sort_values("estimate")
    plot_league(direct, ax=ax)
    [bars] = [group for group in ax.collections if isinstance(group, LineCollection)]
    assert [label.get_text() for label in ax.get_yticklabels()] == table.index.tolist()
    assert points(ax).sort_values("y")["x"].tolist() == table["estimate"].tolist()
    assert np.array_equal(np.array(bars.get_segments())[:, :, 0], table[["ci_low", "ci_high"]])


def test_mistakes_are_refused_with_the_reason(direct, indirect):
    with pytest.raises(ValueError, match="cannot be ranked"):
        plot_league(indirect)
    with pytest.raises(ValueError, match="use ratio or difference"):
        plot_funnel(indirect, "observed")
    with pytest.raises(ValueError, match="direct profile"):
        plot_funnel(direct, "ratio")
    with pytest.raises(TypeError, match="not DataFrame"):
        plot_funnel(indirect.table())


def test_the_glm_is_across_and_the_estimate_up(indirect, ax):
    drawn = points(plot_against_glm(indirect, "difference", ax=ax)).sort_values("y")
    estimates = indirect.table("difference")["estimate"].sort_values()
    usual = indirect.by_glm().table("difference")["estimate"]
    assert drawn["y"].tolist() == estimates.tolist()
    assert drawn["x"].tolist() == usual[estimates.index].tolist()


def test_direct_overlap_shows_the_tables_own_rule(data, ax):
    narrow = data[(data["provider"] != "P3") | (data["age"] > 75)]
    with pytest.warns(UserWarning, match="Positivity fails"):
        profile = standardization.direct(narrow, **COLUMNS, learners="glm", folds=2)
    table = profile.table().sort_values("share_unreached", ascending=False, kind="stable")
    fails = table["status"].str.startswith("positivity fails")
    plot_overlap(profile, ax=ax)
    assert ax.get_yticklabels()[0].get_text() == "P3"
    failing, passing, limit = (list(line.get_xdata()) for line in ax.lines)
    assert failing == table["share_unreached"][fails].tolist()
    assert min(failing) > limit[0] >= max(passing)


def test_indirect_overlap_is_relative_to_the_share(data, indirect, ax):
    plot_overlap(indirect, ax=ax)
    first = ax.get_yticklabels()[0].get_text()
    share, row = (data["provider"] == first).mean(), indirect.fit.positivity().loc[first]
    ends = ax.collections[0].get_segments()[0][:, 0]
    assert ends * share == pytest.approx([row["propensity_max"], row["propensity_min"]])


def test_each_group_has_its_own_panel_and_reference(data, ax):
    typed = data.assign(type=np.where(data["provider"] < "P5", "rural", "urban"))
    profile = standardization.direct(typed, **COLUMNS, groups="type", learners="glm", folds=2)
    groups = profile.table().groupby("group")
    for panel, (name, table) in zip(plot_funnel(profile).figure.axes, groups, strict=True):
        assert panel.get_title("left") == f"Group {name}"
        assert panel.lines[0].get_ydata()[0] == table["reference"].iloc[0]
        assert_agrees(panel, table, 0.95)
    with pytest.raises(ValueError, match="Choose one with group="):
        plot_league(profile, ax=ax)
    plot_league(profile, ax=ax, group="urban")
    assert {label.get_text() for label in ax.get_yticklabels()} == {"P5", "P6", "P7", "P8"}


def test_sensitivity_marks_where_each_flag_is_lost_and_the_benchmark(indirect, ax):
    plot_sensitivity(indirect, benchmarks=["age"], ax=ax)
    values = indirect.sensitivity()["robustness_value_ci"]
    values = values[values > 0].sort_values()
    assert [label.get_text() for label in ax.get_yticklabels()] == values.index.tolist()
    assert points(ax).sort_values("y")["x"].tolist() == values.tolist()
    x, y = ax.lines[0].get_data()
    strengths = indirect.benchmarks(["age"])["strength"].droplevel(1)[values.index[y]]
    assert (x > values.iloc[y]).tolist() == (strengths < 1).tolist()


def test_users_text_is_never_mathematics(data):
    awkward = r"$\nonsense{$ <b>"
    renamed = data.assign(provider=data["provider"] + awkward).rename(columns={"outcome": awkward})
    columns = COLUMNS | {"outcome": awkward}
    profile = standardization.direct(renamed, **columns, learners="glm", folds=2)
    plt.switch_backend("agg")
    volume = {"min_volume": profile.table()["n"].min() + 1}
    for plot in (plot_funnel, plot_league, plot_against_glm, plot_overlap):
        figure = plot(profile, **({} if plot is plot_overlap else volume)).figure
        figure.canvas.draw()  # fails if the text is parsed
        plt.close(figure)


def test_drawing_libraries_load_only_when_used():
    code = "import sys, standardization._app.command.run"
    code += "; print({'matplotlib', 'jinja2'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
