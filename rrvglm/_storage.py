"""The versioned state of models and results: what `save`, `load`, pickle and deepcopy go through.

A record's name and fields are part of the file format. A change to them needs a new `VERSION`,
and a step in `_MIGRATIONS` that rewrites the JSON tree of the version before.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import patsy

from rrvglm import _archive, penalties
from rrvglm._arrays import Arrays
from rrvglm._context import Context
from rrvglm._data import Dataset, Labels, restore_encoder
from rrvglm._likelihood.columns import Columns
from rrvglm._likelihood.problem import Settings
from rrvglm._likelihood.specs import FamilySpec
from rrvglm._results.covariance import Covariance
from rrvglm._results.estimate import Estimate
from rrvglm._results.measures import FitSums, Moments
from rrvglm._results.path import Path
from rrvglm._results.results import RRVGLMResults
from rrvglm._results.tuned import TunedResults, Tuning
from rrvglm._results.wald import Errors
from rrvglm._solvers.recipe import Recipe
from rrvglm._solvers.reduction import Reduction
from rrvglm._threads import numerics
from rrvglm._user_code import Absent, Supplied, link_stand_in, plain_variables
from rrvglm.model import RRVGLM

VERSION = 1
# From each version to the next: (tree, arrays) in, (tree, arrays) out.
_MIGRATIONS: dict[int, Callable[[Any, list[Any]], tuple[Any, list[Any]]]] = {}
# Without the rows, a covariance is stored if it takes about this many bytes of work space.
_COVARIANCE, _PATH_COVARIANCE = 2e9, 2e7
_PENALTIES = ("Nuclear", "Frobenius", "Rank", "Berhu", "Schatten", "SCAD", "MCP")
_RECORDS: dict[str, type] = {
    kind.__name__: kind
    for kind in (
        *(Arrays, Labels, Settings, FamilySpec, Reduction, Recipe, Columns, Estimate, Errors),
        *(FitSums, Moments, Covariance, Tuning, Absent),
        *(getattr(penalties, name) for name in _PENALTIES),
    )
}


@dataclass
class _Writer:
    """Builds a state. What cannot be stored as plain values is set aside in `objects`."""

    remove_data: bool
    objects: dict[str, Any]

    def model(self, context: Context) -> dict[str, Any]:
        self.objects |= context.encoder.namespace()
        specs = []
        for spec in context.settings.specs:
            if spec.own_link is not None:
                self.objects[f"link {len(specs)}"] = spec.own_link
                spec = replace(spec, own_link=link_stand_in(spec.own_link))
            specs.append(spec)
        data = None
        if context.data is not None and not self.remove_data:
            dataset = context.data
            if context.lazy:
                self.objects["lazy rows"] = dataset.parts
            parts = None if context.lazy else dataset.parts
            data = {"parts": parts, "kept": dataset.kept, "index": dataset.index}
        return {
            "labels": context.labels,
            "encoder": context.encoder.state(),
            "variables": plain_variables(context.encoder.namespace()),
            "settings": replace(context.settings, specs=tuple(specs)),
            "reduction": context.reduction,
            "data": data,
        }

    def fit(self, results: RRVGLMResults, budget: float) -> dict[str, Any]:
        estimate, errors = results._estimate, results._errors
        penalty = estimate.recipe.penalty
        if penalty is not None and type(penalty) not in _RECORDS.values():
            self.objects["own penalty"] = penalty
            estimate = replace(
                estimate, recipe=replace(estimate.recipe, penalty=Absent.of(penalty))
            )
        known = {}
        if self.remove_data or results._context.data is None:
            if results._context.data is not None:
                results._measure_all(budget)
            known = {
                k: results._known[k] for k in sorted(results._known) if k != "whole covariance"
            }
            errors = replace(errors, groups=None)
        return {"estimate": estimate, "scale": results._scale, "errors": errors, "known": known}

    def state(self, saved: Any) -> dict[str, Any]:
        if isinstance(saved, RRVGLM):
            return {"kind": "model", "model": self.model(saved._context)}
        if isinstance(saved, Path):
            model = self.model(saved[0]._context) if saved else None
            return {"kind": "path", "model": model, "fits": [self.fit(f, 0) for f in saved]}
        state: dict[str, Any] = {"model": self.model(saved._context)}
        if isinstance(saved, TunedResults):
            fits = [self.fit(each, _PATH_COVARIANCE) for each in saved.path]
            return state | {"kind": "tuned", "fits": fits, "tuning": saved._tuning}
        return state | {"kind": "results", "fits": [self.fit(saved, _COVARIANCE)]}


def _model(state: Mapping[str, Any], supplied: Supplied) -> RRVGLM:
    labels, data = state["labels"], state["data"]
    encoder = restore_encoder(state["encoder"], supplied.over(state["variables"]))
    settings = replace(state["settings"], specs=supplied.links(state["settings"].specs))
    if data is not None:
        parts = supplied.names["lazy rows"] if data["parts"] is None else data["parts"]
        data = Dataset(parts, labels, encoder, data["kept"], index=data["index"])
    return RRVGLM._of(Context(labels, encoder, settings, data, state["reduction"]))


def _fit(model: RRVGLM, state: Mapping[str, Any], supplied: Supplied) -> RRVGLMResults:
    estimate = state["estimate"]
    if isinstance(estimate.recipe.penalty, Absent):
        recipe = replace(estimate.recipe, penalty=supplied.penalty(estimate.recipe.penalty))
        estimate = replace(estimate, recipe=recipe)
    results = RRVGLMResults(model, estimate, state["scale"], state["errors"])
    results._known.update(state["known"])
    return results


def _restore(version: int, tree: Any, arrays: list[Any], names: Mapping[str, Any]) -> Any:
    if version > VERSION:
        raise ValueError(f"This object has format version {version}; upgrade rrvglm to open it.")
    for older in range(version, VERSION):
        tree, arrays = _MIGRATIONS[older](tree, arrays)
    state, supplied = _archive.unpack(tree, arrays, _RECORDS), Supplied(names)
    try:
        model: Any = state["model"] and _model(state["model"], supplied)
        if state["kind"] == "model":
            return model
        path = Path([_fit(model, each, supplied) for each in state["fits"]])
        if state["kind"] == "tuned":
            return TunedResults(model, path, state["tuning"])
        return path if state["kind"] == "path" else path[0]
    except (AttributeError, LookupError, TypeError) as error:
        raise ValueError(f"The saved state is damaged ({error!r}); save it again.") from error


def _unpickle(version: int, tree: Any, arrays: list[Any], encoder: Any, objects: Any) -> Any:
    """Pickles refer to this name, so it must stay."""
    return _restore(version, tree, arrays, objects | (encoder.namespace() if encoder else {}))


def reduce(saved: Any) -> tuple[Any, ...]:
    """Return what pickle needs. Unlike a file, a pickle carries the user's functions too."""
    writer = _Writer(False, {})
    tree, arrays = _archive.pack(writer.state(saved), _RECORDS)
    owner = (saved[0] if saved else None) if isinstance(saved, Path) else saved
    encoder = None if owner is None else owner._context.encoder
    # The encoder knows how to pickle its own functions, and modules among them.
    objects = {name: value for name, value in writer.objects.items() if " " in name}
    return _unpickle, (
        VERSION,
        tree,
        arrays,
        encoder if encoder and encoder.namespace() else None,
        objects,
    )


def save(results: RRVGLMResults, path: str | os.PathLike[str], remove_data: bool) -> None:
    if results._context.lazy and not remove_data:
        raise ValueError("Dask data is never collected; save these results with remove_data=True.")
    with numerics():
        state = _Writer(remove_data, {}).state(results)
    _archive.write(path, *_archive.pack(state, _RECORDS), VERSION)


def load(path: str | os.PathLike[str], *, eval_env: Any = None) -> RRVGLMResults:
    """Open results that ``save`` wrote.

    Loading runs no code. Predicting from new data evaluates the stored formula, so do that only
    with files that you trust.

    Parameters
    ----------
    path : str or path
    eval_env : dict, int or patsy.EvalEnvironment, optional
        Your own functions that the formula uses, by name, and your own link or threshold rule.
        0 takes them from the caller's namespace.

    Returns
    -------
    RRVGLMResults or TunedResults

    Examples
    --------
    >>> import tempfile
    >>> import rrvglm
    >>> sim = rrvglm.datasets.simulate()
    >>> results = rrvglm.RRVGLM(sim.endog, sim.exog).fit(rank=2)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     results.save(f"{folder}/fit.rrvglm")
    ...     rrvglm.load(f"{folder}/fit.rrvglm").params.equals(results.params)
    True
    """
    names = {} if eval_env is None else eval_env
    if not isinstance(names, Mapping):
        names = patsy.EvalEnvironment.capture(eval_env, reference=1).namespace
    return _restore(*_archive.read(path, VERSION), names)
