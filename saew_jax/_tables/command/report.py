"""Describing a model, as text and as JSON."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from saew_jax import _text as text

from ..files import notices
from ..learning import parts
from ..model import summary
from ..model.model import Model, contents
from ..storage.description import Json
from . import inference, opening, scores
from .recipe import Recipe

_SHOWN = 20  # features
# The features give a number away if they leave less than the first share of the baseline's loss, and a class if less
# than the second. With fewer rows than this for each feature, a fit may be exact by chance.
_EXACT, _SEPARATED, _ROWS_A_FEATURE = 1e-6, 0.01, 5
_SCORES = {"r2": "R²", "rmse": "RMSE", "auc": "AUC", "deviance_explained": "deviance explained"}


def facts(model: Model) -> dict[str, Any]:
    description, fitted = contents(model).description, contents(model).fitted
    config, recipe, coefs = description.config, opening.recipe_of(model) or Recipe(), np.asarray(model.coef).T
    spare = (
        sum(len(getattr(term, "reserved", ())) for term in description.encoding.terms.values())
        if description.encoding
        else 0
    )
    found = description.notes.get("scores")
    if found is None and (held := description.notes.get("holdout")):
        found = {"loss": [held["loss"], held["baseline_loss"]]}  # from version 1
    elif found is None and (scorer := scores.on_own_rows(model)):
        found = scorer.each[0].scores()
    return {
        "rows": model.rows - int(fitted.gaps[0]),
        "intercept": np.asarray(model.intercept).tolist(),
        "coefficients": {description.name_of(j): coefs[j].tolist() for j in fitted.columns[fitted.ranked]},
        "features": description.width - spare - recipe.unused,
        "target": recipe.target,
        "loss": config.loss.name,
        "quantiles": config.quantiles,
        "power": config.loss.power,
        "classes": recipe.classes or config.classes,
        "progressive_loss": np.asarray(model.progressive_loss).tolist(),
        "baseline_loss": np.asarray(model.baseline_loss).tolist(),
        "filled_values": sum(model.filled.values()),
        "skipped_rows": recipe.skipped + int(fitted.gaps[0]),
        "unlisted_levels": description.encoding.unlisted.total() if description.encoding else 0,
        "holdout": description.notes.get("holdout"),
        "scores": {name: {"model": ours, "baseline": naive} for name, (ours, naive) in (found or {}).items()},
        "filled": model.filled,
        "left_out": [name for names in recipe.left_out.values() for name in names],
    } | ({"effects": _effects(model)} if description.has_shapes else {})


def _effects(model: Model) -> dict[str, object]:
    inside = contents(model)
    return {
        part.name: {"kind": part.kind, "effect": inside.shaped(effects[None])[0].tolist()}
        for part, _, effects in parts.ranked(inside.description, inside.fitted)
    }


def describe(model: Model, as_json: bool, inferred: Sequence[Json] = ()) -> str:
    """Of many targets, one after the other, each with any further facts from `inference`."""
    models = _apart(model)
    known = [{**facts(each), **(inferred[k] if inferred else {})} for k, each in enumerate(models)]
    if not as_json:
        return "\n\n\n".join(map(_as_text, models, known))
    for caution in (caution for own in known for caution in cautions(own)):
        notices.tell(caution)
    return json.dumps({"targets": known} if known[1:] else known[0], indent=2, allow_nan=False)


def _apart(model: Model) -> list[Model]:
    """Each target's model, with its own part of the notes."""
    inside = contents(model)
    if not inside.description.config.has_many_targets:
        return [model]
    notes, models = dict(inside.description.notes), []
    if "scores" not in notes and (scorers := scores.on_own_rows(model)):
        notes |= scorers.notes(is_holdout=False)
    for column, (name, own) in enumerate(zip(inside.description.head_names(""), inside.apart(), strict=True)):
        its: dict[str, Any] = {key: notes[key][column] for key in ("scores", "holdout") if key in notes}
        its["recipe"] = notes.get("recipe", {}) | {"target": name}
        models.append(Model(replace(own, description=replace(own.description, notes=its))))
    return models


def _as_text(model: Model, known: Json) -> str:
    notes = "\n".join(["Notes", *(f"  {text.printable(note)}" for note in _notes(model, known))])
    inferred = [part(known, _SHOWN) for part in (inference.estimates, inference.credible_sets) if "inference" in known]
    return "\n\n".join(filter(None, [title(model, known), _scores(model, known), _features(model), *inferred, notes]))


def title(model: Model, known: Json) -> str:
    used = summary.usage(contents(model).description, contents(model).fitted, known["features"])
    return f"{text.printable(known['target'] or 'Model', 48)}: {known['loss']} loss, {known['rows']:,} rows, {used}"


def scored_rows(model: Model, known: Json) -> str:
    if known["holdout"]:
        return f"on {known['holdout']['rows']:,} held-out rows"
    config = contents(model).description.config
    return "on the training rows" + ", net of the offset" * config.offset


def _scores(model: Model, known: Json) -> str:
    if not known["scores"]:
        return ""
    names = _SCORES | {"loss": contents(model).description.config.loss.common_name}
    rows = [
        (names.get(name, name), [_rounded(each) for each in pair.values()]) for name, pair in known["scores"].items()
    ]
    advice = "" if known["holdout"] else " (--holdout 0.2 tests on others)"
    return f"Scores {scored_rows(model, known)}{advice}\n" + text.table(["", "model", "baseline"], rows)


def _rounded(value: float) -> str:
    """Four digits, and no exponent in an ordinary range."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else "0" if abs(value) < 1e-12 else f"{value:#.4g}"


def _features(model: Model) -> str:
    description, fitted = contents(model).description, contents(model).fitted
    if description.has_shapes:
        header, lines, count = summary.features(description, fitted, _SHOWN)
        table = text.table(header, lines) + text.more(count, _SHOWN)
        return f"Strongest columns and pairs (an effect is the std. dev. of a share of the prediction)\n{table}"
    places, is_alone = fitted.ranked[:_SHOWN], len(fitted.coef) == 1
    rows: list[tuple[str, list[object]]] = [
        (
            description.name_of(fitted.columns[j]),
            [*fitted.coef[:, j], *[_rounded(fitted.coef[0, j] * fitted.sd[j])] * is_alone],
        )
        for j in places
    ]
    rows += [("(intercept)", [*fitted.intercepts, *[""] * is_alone])] * description.config.constraints.intercept
    table = text.table(["feature", *description.head_names("coefficient"), *["per std. dev."] * is_alone], rows)
    return f"Strongest features\n{table}{text.more(len(fitted.columns), _SHOWN)}"


def cautions(known: Json) -> Iterator[str]:
    scores = {name: pair["model"] / (pair["baseline"] or np.inf) for name, pair in known["scores"].items()}
    left = scores["rmse"] ** 2 if "rmse" in scores else scores.get("loss", 1)
    used = len(known["coefficients"])
    if 0 < used < known["rows"] / _ROWS_A_FEATURE and left < (_SEPARATED if known["classes"] else _EXACT):
        names = text.listed(map(repr, known.get("effects", known["coefficients"])))
        yield f"The fit is all but exact, so the target may leak into {names}. --ignore any that is not known in time."


def _notes(model: Model, known: Json) -> Iterator[str]:
    config, recipe = contents(model).description.config, opening.recipe_of(model) or Recipe()
    if config.loss.meaning:
        yield config.loss.meaning.format(*map(recipe.spelled, known["classes"] or (0, 1)))
    yield from cautions(known)
    if known["filled"]:
        listed = text.listed(f"{name} ({count:,})" for name, count in known["filled"].items())
        yield f"Missing values filled: {known['filled_values']:,}, in {listed}."
    if known["skipped_rows"]:
        yield f"Rows skipped for lack of a target: {known['skipped_rows']:,}."
    if known["unlisted_levels"]:
        yield f"Text values without an indicator (rare or late; see --max-levels): {known['unlisted_levels']:,}."
    if known["left_out"]:
        yield f"Columns left out: {text.listed(known['left_out'])}."
    ours, naive = (_rounded(float(np.mean(known[name]))) for name in ("progressive_loss", "baseline_loss"))
    yield f"Progressive loss, of each row before it was learned: {ours} (baseline {naive})."
