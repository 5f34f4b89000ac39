"""A sample without what adds nothing: singletons, and covariates or instruments that repeat."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mest.aliases import Name
from mest.data.collinearity import Redundant, redundant_columns
from mest.data.level_counts import without_singletons
from mest.errors import IdentificationError, listing, warn
from mest.study.sample import Sample

_MOST_CAUSES = 4  # that one warning spells out


def without_redundant(sample: Sample, where: str = "", with_roles: bool = True) -> Sample:
    """Without singletons, and without the covariates and instruments that add nothing.

    Args:
        where: Words for the warning, if these are only some of a study's rows.
        with_roles: Whether to test the treatments and instruments too.
    """
    if sample.absorbs:
        sample = sample.on(without_singletons(sample.dataset))
    roles = sample.complete_roles if with_roles else {}
    if with_roles and sample.categories.codes:
        roles["z"] = list(sample.categories.names)
    if sample.absorbs and "r" in sample.roles:
        _require_running_to_vary(sample)
    found = redundant_columns(sample.dataset, "x", sample.designs["x"], roles)
    sample = _without_instruments(sample, found.get("z", []))
    for column in found.get("d", []):
        raise _redundant_error(sample, "d", column)
    return _without_covariates(sample, "x", found["x"], where)


def without_redundant_in(sample: Sample, key: str) -> Sample:
    """Without the redundant columns of another design than "x"."""
    found = redundant_columns(sample.dataset, key, sample.designs[key], {})
    return _without_covariates(sample, key, found[key])


def _require_running_to_vary(sample: Sample) -> None:
    """Apart from the effects alone, since a covariate may well be a function of it."""
    design = sample.designs["x"]
    intercept = design.keeping(np.arange(len(design.names)) == 0)
    dataset = sample.dataset.with_columns(lambda chunk: {"x": chunk.columns["x"][:, :1]})
    for column in redundant_columns(dataset, "x", intercept, {"r": sample.names("r")})["r"]:
        raise _redundant_error(sample, "r", column)


def absorbed_error(
    sample: Sample, key: str, names: list[Name], factors: list[str]
) -> IdentificationError:
    """The error for a role whose column the effects determine."""
    return IdentificationError(
        f"The {sample.roles[key].title} {listing(names)} does not vary apart from the effects "
        f"of {listing(factors)}, so the effect is not identified. Absorb a coarser factor."
    )


def _redundant_error(sample: Sample, key: str, column: Redundant) -> IdentificationError:
    if column.factors and not column.others:
        return absorbed_error(sample, key, [column.name], column.factors)
    title = sample.roles[key].title
    remedy = f"Drop {listing(column.others)}, if you can"
    if len(sample.names(key)) > 1 or not column.others:
        remedy = f"Drop that {title}"
    return IdentificationError(
        f"The {title} {column.name!r} {column.relation}, so nothing is left of it after "
        f"adjusting. {remedy}."
    )


def _without_instruments(sample: Sample, redundant: list[Redundant]) -> Sample:
    if not redundant:
        return sample
    names = sample.categories.names if sample.categories.codes else sample.names("z")
    keep = ~np.isin(np.arange(len(names)), [column.place for column in redundant])
    # A category's dummies are redundant as a matter of course, as one judge's in each court.
    named = [column for column in redundant if column.name not in sample.categories.dummies]
    if not sample.categories.codes and keep.sum() < max(1, len(sample.names("d"))):
        if named:
            raise _redundant_error(sample, "z", named[0])
        raise IdentificationError(
            f"Given the covariates and absorbed effects, {keep.sum()} of the instruments' "
            f"{len(keep)} columns are left, too few to identify the effect of {sample.name('d')}."
        )
    _warn_of_leaving_out("instrument", named)
    kept = [name for name, is_kept in zip(names, keep, strict=True) if is_kept]
    dataset = sample.dataset.with_columns(lambda chunk: {"z": chunk.columns["z"][:, keep]})
    if sample.categories.codes:
        return replace(sample, dataset=dataset, categories=sample.categories._replace(names=kept))
    roles = {**sample.roles, "z": sample.roles["z"]._replace(given=kept)}
    return replace(sample, dataset=dataset, roles=roles)


def _without_covariates(
    sample: Sample, key: str, redundant: list[Redundant], where: str = ""
) -> Sample:
    if not redundant:
        return sample
    design = sample.designs[key]
    keep = ~np.isin(np.arange(len(design.names)), [column.place for column in redundant])
    _warn_of_leaving_out("covariate", redundant, where)
    return replace(
        sample,
        dataset=sample.dataset.with_columns(lambda chunk: {key: chunk.columns[key][:, keep]}),
        designs={**sample.designs, key: design.keeping(keep)},
    )


def _warn_of_leaving_out(title: str, redundant: list[Redundant], where: str = "") -> None:
    by_cause: dict[str, list[Name]] = {}
    for column in redundant:
        is_absorbed = column.factors and not column.others
        cause = f"{listing(column.factors)} absorbs it" if is_absorbed else f"it {column.relation}"
        by_cause.setdefault(cause, []).append(column.name)
    if len(by_cause) > _MOST_CAUSES:
        by_cause = {"other columns determine it": [column.name for column in redundant]}
    if by_cause:
        each = (f"the {title} {listing(names)}: {why}{where}" for why, names in by_cause.items())
        warn(f"Left out {'; and '.join(each)}.")
