"""What each notebook's text says, as code to run after its last cell."""

CLAIMS = {
    "1-workflow": """
assert (weights > 1).mean() < 0.02
assert -13 < np.log((weights > 1000).mean()) < -7
assert diagnosis.trustworthy and diagnosis.stable == [0, 1, 2, 3]
assert abs(loo.elpd / num_cells - score.log_likelihood / score.num_cells) < 0.04
assert not dict((c.name, c.passed) for c in found.checks)["modes"]
assert found.predictions.passed and 3 <= len(found.stable) < real.rank
""",
    "2-topics": """
assert fit.rank == 30 and not fit.converged and len(fit.diagnose().stable) <= 2
assert len(titles) >= 3 and leading.max() < 0.6 and leading.median() < 0.35
assert (by_decade.max() - by_decade.min() > by_party.diff(axis=1).abs().max(axis=1)).all()
""",
    "3-events": """
assert 0 < len(diagnosis.stable) < fit.rank
assert str(bursts["peak"].iloc[0]) in ("2013-02-08", "2013-02-09")
assert deviances.iloc[0] < 0.75 * deviances.iloc[1]
assert abs(deviances.iloc[0] / deviances.iloc[2] - 1) < 0.1 and is_covered.mean() > 0.9
""",
    "4-shopping": """
assert not dict((c.name, c.passed) for c in fit.diagnose().checks)["zeros"]
assert precision.iloc[1:3].max() < min(1.3 * precision.iloc[0], 0.7 * precision.iloc[3])
assert 1.5 * hits["most popular"] < hits["the model"] < hits["EASE"]
assert len(films.diagnose().stable) < films.rank / 5
""",
    "5-variants": """
assert fits["Poisson"][0].rank >= 12
assert all("steps" not in update for update in fits["with the schedule"][0].updates.values())
assert table["difference"]["Poisson"] < -3 * table["difference_se"]["Poisson"]
plain = table.loc["negative binomial"]
assert (table.loc["with the schedule"] < plain)[["log_likelihood", "rank"]].all()
assert -plain["difference"] < 0.5 * (plain["difference"] - table["difference"]["Poisson"])
""",
}
