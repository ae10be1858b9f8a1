"""What each notebook's text says, as code to run after its last cell."""

CLAIMS = {
    "1-workflow": """
assert totals["the paper's"].median() < 1
assert totals["scaled"].quantile(0.05) < train.total < totals["scaled"].quantile(0.95)
assert diagnosis.trustworthy and diagnosis.stable == [0, 1, 2, 3]
assert abs(loo.elpd / num_cells - score.log_likelihood / score.num_cells) < 0.04
assert found.predictions.passed and len(found.stable) >= 3
""",
    "2-topics": """
assert plain.predictions.passed is False and diagnosis.predictions.passed
assert 2 <= len(diagnosis.stable) < fit.rank and (low < 0.1).all() and (high > -0.1).all()
""",
    "3-events": """
assert diagnosis.predictions.passed and diagnosis.stable
assert str(bursts["peak"].iloc[0]) in ("2013-02-08", "2013-02-09")
assert table.iloc[:4, :3].idxmin(axis=1).nunique() > 1
assert table.loc["all"].iloc[:3].idxmin() != "model" and table.loc["all", "coverage"] > 0.85
""",
    "4-shopping": """
assert not dict((c.name, c.passed) for c in fit.diagnose().checks)["zeros"]
assert precision.iloc[1] < min(1.3 * precision.iloc[0], 0.7 * precision.iloc[3])
assert precision["smoothed"] > 0.98 * precision.iloc[3]
assert 1.4 * hits["most popular"] < hits["the model"] < hits["EASE"]
assert len(films.diagnose().stable) < films.rank / 5
""",
    "5-variants": """
assert diagnosis.predictions.passed and "exact" in fit.updates["months"]
assert high[0] < -0.3 and abs(middle[1:]).max() < 0.5 * abs(middle[0])
assert ((low < 0) & (high > 0))[1:].mean() >= 0.7
assert -table["difference"].iloc[1] < 2 * table["difference_se"].iloc[1]
""",
}
