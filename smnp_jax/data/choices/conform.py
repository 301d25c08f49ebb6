"""New data, put in the form of the data that a model was fitted to."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smnp_jax.data import labels
from smnp_jax.data.choices import lacking, times
from smnp_jax.data.choices.cases import is_unlabelled, offered, values_of, with_values
from smnp_jax.data.choices.choice_data import ChoiceData, require_data
from smnp_jax.data.choices.long import read_long
from smnp_jax.data.choices.options import Options
from smnp_jax.data.choices.outside import doubt_new_attributes
from smnp_jax.data.choices.patterns import named_by
from smnp_jax.data.choices.purchases import widened
from smnp_jax.data.choices.wide import read_wide
from smnp_jax.data.labels import Label
from smnp_jax.data.reading.tables import FileOptions, Source, Table, read_table
from smnp_jax.errors import InputError, listing, warn
from smnp_jax.model.observations import UNSHOWN

_ANSWERS = "ranks", "worst", "would_buy", "yes", "no", "unranked", "first"
_OPTIONAL = "available", "panel", "time", "weights", "counts", "market_size", "case", "optional"


def _unshown(table: Table, like: ChoiceData) -> dict[str, list[str]]:
    """A variable that the formula does not use need not be there."""
    return {
        name: codes
        for name, codes in (like._recipe.get("unshown") or {}).items()
        if not name or table.has(name) or labels.match(name, like.variables)
    }


def _require_known(names: Sequence[str], known: Sequence[str], fitted: Sequence[str]) -> None:
    if unseen := [name for name in names if labels.match(name, known) is None]:
        raise InputError(
            f"The new data have the alternative {listing(unseen)}, which the model has never "
            f"seen. It knows {listing(fitted, 12)}. To add it, use 'launch' in a scenario. Or "
            "fit a logit or errors='iid' with no intercepts, which takes any products."
        )


def case_columns(table: Table, like: ChoiceData) -> list[str]:
    """A market that is typed in has no respondent, and may have no id at all.

    Where alternatives have names, ids that no longer tell cases apart show up as duplicates.
    """
    keys, panel = like._recipe["case"], like._recipe.get("panel") or ()
    return [x for x in keys if table.has(x) or (is_unlabelled(like) and x not in panel)]


def _varying_columns(table: Table, like: ChoiceData) -> dict[str, dict[str, str]]:
    """Return the fitted variables' columns, and any for alternatives that had none."""
    recipe, found = like._recipe, {}
    for name, columns in recipe["varying"].items():
        if name in like.variables:
            pattern = recipe.get("stencils", {}).get(name, "")
            gained = {x: pattern.replace("{alt}", x) for x in lacking.lacking(like, name)}
            found[name] = columns | {x: y for x, y in gained.items() if y and table.has(y)}
        elif name in recipe.get("optional", ()) and any(map(table.has, columns.values())):
            found[name] = columns  # an instrument
    return found


NewData = ChoiceData | Source | None


def _read_like(table: Table, like: ChoiceData, choices: bool, sized: bool = False) -> ChoiceData:
    """Columns that prediction can do without are used where they are present.

    Args:
        sized: Read the markets' sizes, even without the choices.
    """
    recipe, names = like._recipe, like.alternatives

    def present(given: Any) -> Any:
        columns = given.values() if isinstance(given, dict) else np.ravel(given)
        return given if given is not None and any(map(table.has, columns)) else None

    codes = recipe.get("codes")
    if recipe.get("numbering"):  # as files of format 1 have it
        codes = dict(zip(recipe["numbering"], names, strict=True))
    counts = recipe.get("counts")
    unchosen = recipe.get("chosen", "") is None and not recipe.get("ranks")
    by_alternative = isinstance(counts, dict) or (counts and unchosen)
    counts = (counts if choices else None) if by_alternative else present(counts)
    options = Options(
        alternatives=names,
        base=like.base,
        panel=present(recipe.get("panel")),
        outside=like.outside,
        codes=codes,
        weights=present(recipe.get("weights")),
        market_size=recipe.get("market_size") if choices or sized else None,
        market_id=present(recipe.get("market_id")),
        shown=recipe.get("shown"),
        unshown=_unshown(table, like),
        answers=recipe.get("answers"),
        by_slot={x: y for x, y in recipe.get("by_slot", {}).items() if x in like.varying},
        blank=recipe.get("blank"),
        excluded=recipe.get("excluded", ()),
        outside_by_rows=recipe.get("outside_by_rows", False),
    )
    if like.past is not None and options.panel:
        time = recipe["time"] if times.is_rows(recipe) else present(recipe["time"])
        written = {x: recipe[x] for x in ("time_format", "day_first")} if time else {}
        options = options._replace(time=time, **written)
    answers: dict[str, Any] = {"shares" if recipe.get("shares") else "counts": counts}
    answers |= {x: recipe[x] for x in _ANSWERS if choices and x in recipe}
    options = options._replace(**answers)
    offers = present(recipe["available"])
    if recipe["layout"] == "long":
        chosen = recipe["chosen"] if choices else None
        layout = case_columns(table, like), recipe["alternative"], chosen, offers
        return read_long(ChoiceData, table, *layout, options)
    found = named_by(recipe["patterns"], table.columns, True)
    _require_known(found, [*names, *recipe["ignored"]], names)
    varying, choice = _varying_columns(table, like), recipe["choice"] if choices else None
    if like.outside is not None:  # so that its values are seen, though they are not used
        for name, pattern in recipe.get("stencils", {}).items():
            if name in varying:
                varying[name] |= {like.outside: pattern.replace("{alt}", like.outside)}
    return read_wide(ChoiceData, table, choice, varying, offers, options)


def _sized(markets: ChoiceData, table: Table, like: ChoiceData) -> ChoiceData:
    """Let each market count by its size or its units in any share of them all.

    A prediction needs neither. So if they cannot be read, the recipe keeps the reason, and whatever
    sums over the markets gives it.
    """
    if like._recipe.get("exact") or len(markets) == 1:
        return markets
    try:
        if like._recipe.get("market_size") is not None:
            return replace(markets, counts=_read_like(table, like, False, sized=True).counts)
        split = _read_like(table, like, True)
    except InputError as error:
        return replace(markets, _recipe=markets._recipe | {"unsized": str(error).split(". ")[0]})
    sizes = (
        pd.Series(split.counts, split.cases.droplevel(-1).to_flat_index()).groupby(level=0).sum()
    )
    return replace(markets, counts=sizes.reindex(markets.cases.to_flat_index()).to_numpy())


def _columns(*entries: Any) -> list[str]:
    each = (x.values() if isinstance(x, dict) else np.ravel(x) for x in entries if x)
    return [x for some in each for x in some if isinstance(x, str)]


def _answered(table: Table, like: ChoiceData) -> bool:
    return any(map(table.has, _columns(*map(like._recipe.get, ("answers", "choice", "ranks")))))


def _warn_of_strangers(new: ChoiceData, table: Table, like: ChoiceData) -> None:
    """Name the columns that the fitted table lacked, if they may stand for ones that matter."""
    recipe = like._recipe
    known = [*recipe.get("columns", new.variables), *like.variables, *recipe.get("varying", ())]
    strangers = [
        x for x in new.variables if labels.key(x) not in map(labels.key, [*known, "product"])
    ]
    wanted = _columns(*map(recipe.get, _OPTIONAL), recipe.get("unshown") and recipe["answers"])
    wanted += _columns(*map(recipe.get("varying", {}).get, recipe.get("optional", ())))
    absent = [x for x in wanted if labels.match(x, recipe.get("columns", ())) and not table.has(x)]
    if strangers and (absent or not _answered(table, like)):
        lacks = f" They lack {listing(absent)}: rename any that is one of those." * bool(absent)
        warn(
            f"The new data have {listing(strangers)}, which the fitted table did not, and which "
            f"is ignored.{lacks}"
        )


def _require_meaning(new: ChoiceData, like: ChoiceData) -> None:
    """Refuse new data whose variables are not of the kind that the fitted ones were."""
    for name in like.varying:
        if new._recipe.get("layout") == "wide" and (own := labels.match(name, new.individual)):
            raise InputError(
                f"In the new data, {own!r} is one column, such as the price paid, but the model "
                f"has a {name!r} for each alternative. Pass the table itself, or read it with the "
                "same varying= as the fitted one."
            )
    for name, gaps in new._recipe.get("lacking", {}).items():
        fitted = labels.match(name, like.varying)
        if fitted and (extra := set(gaps) - {*lacking.lacking(like, fitted), like.outside}):
            raise InputError(
                f"The new data have no {name!r} for {listing(sorted(extra))}. Fill it in."
            )
    doubt_new_attributes(new, like)


def _rearranged(new: ChoiceData, like: ChoiceData) -> ChoiceData:
    """Return `new` with the alternatives of `like`, in their order."""
    if new.alternatives == like.alternatives:
        return new
    _require_known(new.alternatives, like.alternatives, like.alternatives)
    places = labels.encode(np.array(new.alternatives, object), like.alternatives)

    def move(values: np.ndarray, blank: Label) -> np.ndarray:
        moved = np.full((len(new), len(like.alternatives)), blank, values.dtype)
        moved[:, places] = values
        return moved

    offers = move(offered(new), False)
    if like.outside is not None and labels.match(like.outside, new.alternatives) is None:
        offers[:, like.alternatives.index(like.outside)] = not like._recipe.get("outside_by_rows")
    return replace(
        new,
        alternatives=like.alternatives,
        choice=None if new.choice is None else places[new.choice],
        runner_up=None if new.runner_up is None else np.append(places, -1)[new.runner_up],
        ranks=None if new.ranks is None else move(new.ranks, UNSHOWN),
        first_stage=None,
        history=None,
        varying={k: move(x, "" if x.dtype == object else np.nan) for k, x in new.varying.items()},
        available=None if offers.all() else offers,
    )


def table_like(source: Source, like: ChoiceData, options: FileOptions | None = None) -> Table:
    """Read a file as the fitted one was read."""
    learned = FileOptions(**like._recipe.get("file", {}))
    return widened(read_table(source, options or FileOptions(), learned), like)


def as_profile(data: ChoiceData, names: Sequence[str]) -> ChoiceData:
    """Let some variables be the attributes of the one product that is answered yes or no."""
    for name in filter(lambda x: labels.match(x, data.individual), names):
        data = with_values(data, name, np.tile(values_of(data, name), 2))
    return replace(data, _recipe=data._recipe | {"profile": list(names)}) if names else data


def conform(
    new: NewData | Table, like: ChoiceData, choices: bool, options: FileOptions | None = None
) -> ChoiceData:
    """Return `new` with the alternatives of `like`. Those that it lacks are unavailable.

    Args:
        new: `ChoiceData`, a table laid out as `like`'s was, or None for `like` itself.
        choices: Whether the choices are needed.
    """
    if new is None:
        return like
    if not isinstance(new, ChoiceData):
        table = new if isinstance(new, Table) else table_like(new, like, options)
        # With histories, a household's choices there belong to the past of its later cases.
        new = _read_like(table, like, choices or (like.past is not None and _answered(table, like)))
        _warn_of_strangers(new, table, like)
        if not choices and like._recipe.get("split_by_choice"):
            new = _sized(new, table, like)
    require_data(new, choices)
    new = as_profile(new, like._recipe.get("profile", ()))
    _require_meaning(new, like)
    new = replace(_rearranged(new, like), outside=like.outside)
    return lacking.as_in(new, like._recipe.get("lacking", {}))
