"""An analysis as text."""

from __future__ import annotations

from mest.report.analysis import Analysis


def as_text(analysis: Analysis, design: str) -> str:
    """The comparison of the effects, any notes on them, and the profile."""
    from mest.study.sections import number

    parts = []
    if analysis.effects:
        table = analysis.table().drop(columns="p_value")
        table["weak_iv_set"] = [
            "" if found is None else repr(found) for found in table["weak_iv_set"]
        ]
        table["first_stage_f"] = [r.first_stage._as_text() for r in analysis.effects.values()]
        first = next(iter(analysis.effects.values()))
        estimands = [
            f"{method}: {result.estimand} {result.absorbed or ''}".rstrip()
            for method, result in analysis.effects.items()
        ]
        parts += [
            table.to_string(float_format=number),
            "\n".join([f"95% intervals. Variance: {first.variance_type}.", design, *estimands]),
        ]
    parts += [
        "\n".join(notes) for result in analysis.effects.values() if (notes := result._notes())
    ]
    if (profile := analysis.results.get("profile")) is not None:
        means = profile.summary()["estimate"]
        wide = means.unstack(sort=False).rename_axis(index=None, columns=None)
        parts.append(f"Means by compliance type:\n{wide.to_string(float_format=number, na_rep='')}")
    return "\n\n".join(parts)
