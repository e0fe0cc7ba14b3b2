"""Say in plain words what a comparison shows."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
import xarray as xr

from tailfield.core.sampler import Laplace
from tailfield.study.prevalence import Prevalence
from tailfield.study.validation import HeldOut, Plan

HONEST_COVERAGE = (0.90, 0.98)
NEGLIGIBLE = 0.005  # a relative difference that is no win, however consistent


def verdict(
    plan: Plan, outcomes: Mapping[str, HeldOut], scores: pd.DataFrame, differences: pd.DataFrame
) -> list[str]:
    """The findings, most important first. Models are ranked by CRPS, or Brier score if binary."""
    binary = "brier" in scores
    column, score = ("brier", "Brier score") if binary else ("crps", "CRPS")
    ranked = scores.loc[[not outcomes[name].error for name in scores.index]].sort_values(column)
    pairs = _pairs(differences, column)
    best = ranked.iloc[0]
    detail = f"AUROC {best['auroc']:.2f}" if binary else f"RMSE {best['rmse']:.3g}"
    lines = [_winner(list(ranked.index), pairs, f"{score} {best[column]:.3g}, {detail}")]
    lines += _proxies(plan, list(ranked.index), pairs, score)
    lines += _tails(plan, scores[scores.index.isin(ranked.index)], differences)
    if not binary:
        lines.append(
            _coverage(str(best.name), best["coverage"], len(outcomes[str(best.name)].table))
        )
    return lines + _caveats(plan, outcomes)


def _pairs(differences: pd.DataFrame, score: str) -> pd.DataFrame:
    pairs = differences[differences["score"] == score].set_index(["model", "baseline"])
    return pairs.assign(clear=pairs["clear"] & ~((pairs["ratio"] - 1).abs() < NEGLIGIBLE))


def _tails(plan: Plan, scored: pd.DataFrame, differences: pd.DataFrame) -> list[str]:
    """The best model for each threshold and quantile, against the baseline."""
    subjects = {f"brier_{k}": f"values above {level:.4g}" for k, level in plan.thresholds.items()}
    subjects |= {f"quantile_{k}": f"the {k} quantile" for k in plan.quantiles}
    baseline, lines = default_baseline(plan, scored.index), []
    for score, subject in subjects.items() if len(scored) > 1 else ():
        best, second, *_ = scored[score].sort_values().index
        rival = second if best == baseline else baseline
        pair = _pairs(differences, score).loc[(best, rival)]
        margin = f": {_change(pair, f'“{rival}”')}" if math.isfinite(pair["ratio"]) else ""
        doubt = "" if pair["clear"] else ", which is no clear win"
        lines.append(f"For {subject}, “{best}” scores best{margin}{doubt}.")
    return lines


def _names(names: Iterable[str]) -> str:
    *most, last = (f"“{name}”" for name in names)
    return f"{', '.join(most)} and {last}" if most else last


def _winner(ranked: list[str], pairs: pd.DataFrame, figures: str) -> str:
    best, others = ranked[0], ranked[1:]
    if not others:
        return f"“{best}” is the only model scored ({figures})."
    close = [name for name in others if not pairs.loc[(best, name), "clear"]]
    if not close:
        margin = _change(pairs.loc[(best, others[0])], f"“{others[0]}”")
        return f"“{best}” is clearly the best ({figures}): it scores {margin}."
    beaten = [name for name in others if name not in close]
    return f"“{best}” scores best ({figures}), but has no clear advantage over {_names(close)}." + (
        f" It clearly beats {_names(beaten)}." if beaten else ""
    )


def _change(pair: Any, rival: str) -> str:
    gain, low, high = (100 * (1 - pair[key]) for key in ("ratio", "ratio_upper", "ratio_lower"))
    word, low, high = ("better", low, high) if gain >= 0 else ("worse", -high, -low)
    return f"{abs(gain):.1f}% {word} than {rival} (95% interval {low:.1f}% to {high:.1f}%)"


def default_baseline(plan: Plan, scored: Iterable[str]) -> str:
    """The simplest model: prevalence, a Gaussian process, no proxy, or else the first."""

    def rank(name: str) -> tuple[bool, ...]:
        model = plan.models[name]
        gaussian = type(model).__name__ == "GaussianProcess"
        return isinstance(model, Prevalence), gaussian, _is_proxy_free(model)

    return max(scored, key=rank)


def _is_proxy_free(model: Any) -> bool:
    return type(model).__name__ == "ProxyRegression" and model.proxy is None


def _proxies(plan: Plan, ranked: list[str], pairs: pd.DataFrame, score: str) -> list[str]:
    """Judge each proxy by the best way of using it, against the best model that has none."""
    baseline = next((name for name in ranked if _is_proxy_free(plan.models[name])), None)
    best_use: dict[str, str] = {}
    for name in ranked:
        proxy = getattr(plan.models[name], "proxy", None)
        if proxy is not None:
            label = proxy.name or name if isinstance(proxy, xr.DataArray) else " with ".join(proxy)
            best_use.setdefault(str(label), name)
    if baseline is None or not best_use:
        return []
    lines, helped = [], False
    for proxy, name in best_use.items():
        pair = pairs.loc[(name, baseline)]
        helps = pair["clear"] and pair["difference"] < 0
        finding = "helps" if helps else "hurts" if pair["clear"] else "does not clearly help"
        lines.append(
            f"The proxy “{proxy}” {finding}: at best (“{name}”) its {score} is "
            f"{_change(pair, 'with no proxy')}."
        )
        helped |= helps
    return lines if helped else ["No proxy clearly helps.", *lines]


def _coverage(name: str, coverage: float, rows: int) -> str:
    """Object to a coverage that is far from 95%, and further than chance would take it."""
    chance = 2 * math.sqrt(0.95 * 0.05 / rows)
    low, high = min(HONEST_COVERAGE[0], 0.95 - chance), max(HONEST_COVERAGE[1], 0.95 + chance)
    fault = ": they are too narrow" if coverage < low else ": they are wider than they need be"
    ending = "" if low <= coverage <= high else fault
    return f"The 95% intervals of “{name}” cover {coverage:.0%} of held-out values{ending}."


def _caveats(plan: Plan, outcomes: Mapping[str, HeldOut]) -> list[str]:
    lines = [f"“{name}” failed: {each.error}" for name, each in outcomes.items() if each.error]
    scored = {name: each for name, each in outcomes.items() if not each.error}
    if short := [name for name, each in scored.items() if not each.converged]:
        lines.append(f"{_names(short)} did not converge in every fold, so those scores may be off.")
    if closed := [name for name, each in scored.items() if each.closed_form]:
        lines.append(
            f"For {_names(closed)} the leave-one-out is in closed form: spans and covariances "
            "were learned once from all rows, which flatters the scores a little."
        )
    if censored := [n for n in scored if getattr(plan.models[n], "threshold", None) is not None]:
        lines.append(
            f"Judge {_names(censored)} by Brier and quantile scores in the tail: a censored fit "
            "ignores the values below its threshold, which CRPS and RMSE count."
        )
    if any(isinstance(plan.samplers[name], Laplace) for name in scored):
        lines.append("Some fits are quick approximations around the posterior mode.")
    return lines
