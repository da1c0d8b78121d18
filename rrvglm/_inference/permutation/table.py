"""The tests of one call to `anova`, with the words that say what was done."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from rrvglm import _policy as policy
from rrvglm._context import Context
from rrvglm._inference.permutation.axes import axis_tests, count_axes
from rrvglm._inference.permutation.engine import Outcome, Tester
from rrvglm._inference.permutation.rows import observations
from rrvglm._inference.permutation.scheme import Scheme
from rrvglm._input.formula.design import ModelTerm
from rrvglm._util.arrays import Array
from rrvglm._util.messages import show, warn
from rrvglm._util.progress import progress_bar

TITLES = {
    "model": "all terms together",
    "margin": "each term given the others",
    "sequential": "each term given those before it",
    "axis": "each axis given those before it (rank <= r)",
}


class Request(NamedTuple):
    """The checked arguments; `strata` and `groups` are as the user gave them."""

    by: str
    n_perm: int
    strata: Any
    groups: Any
    responses: bool
    seed: int
    progress: bool | None
    max_rank: int | None


class Tests(NamedTuple):
    """A label for each test, columns with an entry for each or for each of its responses."""

    labels: list[Hashable]
    columns: dict[str, Array]
    heading: list[str]
    notes: list[str]


class _Hypothesis(NamedTuple):
    label: Hashable
    given: list[ModelTerm]
    tested: list[ModelTerm]


def _positions(terms: list[ModelTerm]) -> Array:
    return np.array([j for term in terms for j in term.columns], dtype=int)


def _hypotheses(context: Context, by: str) -> list[_Hypothesis]:
    terms, found = list(context.encoder.terms()), []
    if by == "model":
        return [_Hypothesis("model", [], terms)]
    for place, term in enumerate(terms):
        # Given its interactions, a main effect's test would depend on how they are coded.
        others = [t for t in terms if t is not term and not term.variables < t.variables]
        found.append(_Hypothesis(term.name, others if by == "margin" else terms[:place], [term]))
    return found


def _test(context: Context, tester: Tester, hypothesis: _Hypothesis) -> Outcome:
    _, given, tested = hypothesis
    contained = [
        (margin.variables, first + _positions([margin]))
        for first, terms in ((0, context.encoder.terms("z")), (tester.n_controls, given))
        for margin in terms
        if any(margin.variables < term.variables for term in tested)
    ]
    # Moving whole groups keeps each row within its level of a column that they all share.
    moved = [each for each in contained if not tester.scheme.shared[each[1]].all()]
    # The columns of an interaction beside its own margins depend on how those are coded.
    margins = [places for own, places in moved if not any(other < own for other, _ in moved)]
    return tester.term(_positions(given), np.sort(_positions(tested)), margins)


def _check(context: Context, request: Request) -> None:
    context.in_memory("anova, which permutes whole rows,")
    if context.settings.subspace is not None:
        raise ValueError(
            "anova is not valid here: the feature space was chosen from the same responses. Call "
            "it on the model before reduce_features()."
        )
    if not context.labels.predictors:
        raise ValueError("The model has no predictors to test; controls are never tested.")
    if request.max_rank is not None and request.by != "axis":
        raise ValueError("max_rank limits the tests of by='axis'; a term's test needs no rank.")
    if request.responses and request.by == "axis":
        raise ValueError(
            "responses=True tests terms, and an axis is made from all responses. Use it with "
            "by='model', 'margin' or 'sequential'."
        )


def anova(context: Context, request: Request) -> Tests:
    _check(context, request)
    data, vary, columns, n_controls, rows = observations(context.check().fitter.problem)
    strata, groups = (
        None if labels is None else context.codes(labels, name)[rows]
        for name, labels in (("strata", request.strata), ("groups", request.groups))
    )
    scheme, labels = Scheme.of(columns, strata, groups), list[Hashable]()
    with progress_bar(request.progress, "anova", unit="permutation") as bar:
        given = request.n_perm, request.seed, request.responses, bar
        tester = Tester(data, columns, n_controls, scheme, *given)
        if request.by == "axis":
            count, most = count_axes(tester), request.max_rank
            labels += range(count if most is None else min(count, most + 1))
            outcomes = axis_tests(tester, len(labels), most is None)
        else:
            hypotheses = _hypotheses(context, request.by)
            labels += [hypothesis.label for hypothesis in hypotheses]
            outcomes = (_test(context, tester, hypothesis) for hypothesis in hypotheses)
        bar.total = len(labels) * (request.n_perm + 1)
        found = list(outcomes)
        bar.total = len(found) * (request.n_perm + 1)
    labels, untested = labels[: len(found)], labels[len(found) :]
    notes = _doubts(dict(zip(labels, found, strict=True)), request)
    notes += _unmoved(context, request, scheme.shared[n_controls:])
    if notes:
        warn(" ".join(notes), ValueWarning)
    if untested:
        notes.append(
            f"Testing stopped after {policy.IDLE_AXES} axes in a row that show nothing. Pass "
            f"max_rank={untested[-1]} to test all."
        )
    if not vary.all():
        names = [context.labels.responses[j] for j in np.flatnonzero(~vary)]
        notes.append(f"Responses that never vary are left out: {show(names)}.")
    if not context.labels.intercept:
        notes.append("Permutations cannot test an overall level, so an intercept is assumed.")
    if request.n_perm < 99:
        notes.append(
            f"With so few permutations no p-value is below {1 / (request.n_perm + 1):.2g}."
        )
    table = _columns(found, vary if request.responses else None)
    return Tests(labels, table, _heading(context, request, scheme, found), notes)


def _columns(outcomes: list[Outcome], vary: Array | None) -> dict[str, Array]:
    """Stack the tests. With `vary`, there is a row for each response, NaN if it does not vary."""
    held = np.ones(1, dtype=bool) if vary is None else vary
    df = np.outer([outcome.df for outcome in outcomes], np.ones(len(held), dtype=int))
    for row, outcome in zip(df, outcomes, strict=True):
        row[held] = outcome.df if outcome.own_df is None else outcome.own_df
    found = {"df": df.ravel()}
    for name in (
        "statistic",
        "explained",
        "pvalue",
        *(() if vary is None else ["pvalue_adjusted"]),
    ):
        table = np.full((len(outcomes), len(held)), np.nan)
        table[:, held] = [getattr(outcome, name) for outcome in outcomes]
        found[name] = table.ravel()
    return found


def _doubts(outcomes: dict[Hashable, Outcome], request: Request) -> list[str]:
    def named(labels: list[Hashable]) -> str:
        return "rank " * (request.by == "axis") + show(labels)

    found = []
    if aliased := [label for label, outcome in outcomes.items() if not outcome.df]:
        within = "" if request.strata is None else " within the strata"
        advice = "Leave out a collinear term" + (
            ", or move whole groups= for a term that is constant in each stratum."
            if within
            else "."
        )
        found.append(
            f"There is no test of {named(aliased)}: nothing of it is left to vary{within}, given "
            f"the controls and the terms held fixed. {advice} With more predictors than rows, use "
            "by='model'."
        )
    if fixed := [label for label, o in outcomes.items() if o.df and o.permutations.floor == 1]:
        found.append(
            f"There is no test of {named(fixed)}: no permutation changes it. Either each of its "
            "levels is a single group, or it is alike in all groups, as the time is. Test the time "
            "with the groups as strata=, and read only its own row of that table."
        )
    if rough := [label for label, outcome in outcomes.items() if outcome.rough]:
        found.append(
            f"The test of {named(rough)} rests on a few rows with extreme predictors, so its "
            "p-value is rough. Transform a skewed predictor, as by its log, or merge rare levels."
        )
    counts = {label: o.permutations for label, o in outcomes.items() if o.permutations.floor < 1}
    for each in dict.fromkeys(counts.values()):
        labels = named([label for label in counts if counts[label] == each])
        if each.enumerated:
            found.append(
                f"The design has only {each.used:,} distinct permutations for {labels}. All were "
                f"enumerated, and no p-value can be below {each.floor:.3g}."
            )
        elif each.repeats >= policy.FEW_REPEATS and each.floor >= policy.LOW_FLOOR:
            found.append(
                f"Many permutations of {labels} only exchange whole levels, so no p-value can be "
                f"much below {each.floor:.2g}. The design has few replicates."
            )
    return found


def _unmoved(context: Context, request: Request, shared: Array) -> list[str]:
    """Name the terms that a test of several holds but cannot test. Alone, one gets no p-value."""
    if request.by not in ("model", "axis") or shared.all():
        return []
    fixed = [term.name for term in context.encoder.terms() if shared[list(term.columns)].all()]
    note = (
        f"Moving whole groups never changes {show(fixed)}. It counts in the statistic but is not "
        "tested, and can hide the other terms. Make it a control."
    )
    return [note] * bool(fixed)


def _heading(context: Context, request: Request, scheme: Scheme, found: list[Outcome]) -> list[str]:
    def named(argument: Any) -> str:
        name = argument if isinstance(argument, str) else getattr(argument, "name", None)
        return "" if name is None else f" ({name})"

    what = f"{len(scheme.units):,} rows"
    if request.groups is not None:
        what = f"{scheme.units.max() + 1:,} whole groups{named(request.groups)} of {what}"
    if request.strata is not None:
        what += f" within {scheme.strata.max() + 1:,} strata{named(request.strata)}"
    enumerated = all(outcome.permutations.enumerated for outcome in found)
    count = "all distinct" if enumerated else f"{request.n_perm:,} random"
    within = any(outcome.within_levels for outcome in found)
    controls = [term.name for term in context.encoder.terms("z")]
    return [
        f"Permutation tests of {TITLES[request.by]}",
        f"Family: {context.family_name}" + (f"; controls: {show(controls)}" if controls else ""),
        f"Permuted: the tested predictors of {what}; {count} permutations",
    ] + ["Interactions were also permuted within the levels of their factors"] * within
