"""What each notebook's text says, as code to run after its last cell."""

CLAIMS = {
    "1-workflow": """
assert totals["the paper's"].median() < 1
assert totals["scaled"].quantile(0.05) < tensor.total < totals["scaled"].quantile(0.95)
assert diagnosis.predictions.passed and fit.converged and plain.converged
assert (summary["r_hat"] < 1.05).all() and len(fit.diagnose().stable) == fit.rank == 4
zeros, spread, largest = tails.values()
assert 0.05 < zeros < 0.95 and 0.05 < spread < 0.95 and largest > 0.95
assert table.index[0] == "components"
assert abs(table["elpd_diff"].iloc[1]) > 10 * table["dse"].iloc[1]
assert len(pooled.runs) > 2 and not pooled.converged and r_hat < 1.05 and ess > 100
assert abs(low - 10) < 0.7 and abs(middle - 11.3) < 0.7 and abs(high - 13) < 0.7
""",
    "2-topics": """
assert plain.predictions.passed is False and diagnosis.predictions.passed
assert 2 <= len(diagnosis.stable) < fit.rank and (low < 0.1).all() and (high > -0.1).all()
""",
    "3-events": """
assert diagnosis.predictions.passed and diagnosis.stable
assert str(bursts["peak"].iloc[0]) in ("2013-02-08", "2013-02-09")
assert table.iloc[:4, :3].idxmin(axis=1).nunique() > 1
ours, *rules, coverage = table.loc["all"]
assert abs(ours / min(rules) - 1) < 0.15 and coverage > 0.85
""",
    "4-shopping": """
assert fit.dispersion > 1
assert precision.iloc[1] < min(1.3 * precision.iloc[0], 0.7 * precision.iloc[3])
assert precision["smoothed"] > 0.98 * precision.iloc[3]
assert 1.4 * hits["most popular"] < hits["the model"] < hits["EASE"]
assert len(films.diagnose().stable) < films.rank / 5
""",
    "5-variants": """
assert diagnosis.predictions.passed and "exact" in fit.updates["months"]
assert posterior.converged and (summary["r_hat"] < 1.05).all()
assert high[0] < -0.3 and abs(middle[1:]).max() < 0.5 * abs(middle[0])
assert ((low < 0) & (high > 0))[1:].mean() >= 0.7
assert -table.loc["BNBCP", "difference"] <= 2 * table.loc["BNBCP", "difference_se"]
assert all(each.rank == 1 and each.converged for each in fits)
assert ranking.index[0] == "by_month" and ranking.index[-1] == "zero_inflated"
gaps = ranking["elpd_diff"].abs()
assert gaps["zero_inflated"] > 100 and abs(gaps["regression"] - gaps["overdispersed"]) < 10
assert noise[0.5].idxmax() == 2 and ratio[0] > 1
""",
}
