"""Simulated cohorts that look like the papers' insurance claims."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mest.datasets.drawing import Seed, coins, expit, generator, simulated
from mest.errors import check_count


def claims(
    n: int = 56_078,
    *,
    hospitals: int = 180,
    surgeons: int = 400,
    comorbidities: int = 31,
    months: int | None = None,
    follow_up: bool = False,
    seed: Seed = 0,
) -> pd.DataFrame:
    """Simulated emergency admissions for gallstones, sized like those of Takatsu et al.

    The outcome is `adverse`, the treatment `surgery`, and the instrument `prefers_surgery`, a
    trait of the `surgeon`. Hidden frailty confounds the treatment. The columns `c1`, `c2`, ... are
    comorbidities, from common to 1 in 1,000. `effect` is each patient's true effect, and the
    truth's `"late"` is its mean among this sample's compliers.

    Args:
        hospitals: Any number, such as several thousand.
        surgeons: If there are more hospitals than the default, there are 20 for every 9.
        months: If given, each row has a date `admitted` within so many months from January 2016,
            and its `month`. Surgery grows commoner over them, and winters are riskier.
        follow_up: Whether to add `readmitted` and `days`, to a readmission or to censoring within
            a year. Younger patients are lost sooner. The truth's `"readmission"` is the effect on
            the compliers' risk by 90 days.

    Examples:
        >>> data = mest.datasets.claims(2000, seed=1)
        >>> truth = data.attrs["truth"]
    """
    check_count("hospitals", hospitals)
    if surgeons == 400 < hospitals:
        surgeons = hospitals * 20 // 9
    check_count("surgeons", surgeons, max(2, hospitals))
    check_count("comorbidities", comorbidities)
    random = generator(n, seed)
    # A hospital's surgeons alternate in preference, so that most hospitals have both kinds.
    home, turn = np.arange(surgeons) % hospitals, np.arange(surgeons) // hospitals
    prefers, caseload = (home + turn) % 2, random.gamma(8, size=surgeons)
    surgeon = random.choice(surgeons, n, p=caseload / caseload.sum())
    hospital, z = home[surgeon], prefers[surgeon]
    age = random.normal(58, 17, n).clip(18, 95).round()
    older, frailty = (age - 58) / 17, random.uniform(-1, 1, n)
    rates = np.geomspace(0.35, 0.001, comorbidities) * np.exp(-0.08)
    ills = {
        f"c{j + 1}": coins(random, r * np.exp(0.4 * older), n).astype("i1")
        for j, r in enumerate(rates)
    }
    burden = np.sum(list(ills.values()), axis=0, dtype=int)
    sepsis = coins(random, expit(-2.4 + 0.4 * older + 0.15 * burden), n)
    habit, quality = random.normal(0, 0.3, hospitals), random.normal(0, 0.2, hospitals)
    logit = 0.7 - 0.3 * older - 0.12 * burden - 0.4 * sepsis - frailty + habit[hospital]
    dates, trend, winter = {}, np.zeros(n), np.zeros(n)
    if months is not None:
        check_count("months", months)
        first = pd.Timestamp("2016-01-01")
        days = (first + pd.DateOffset(months=months) - first).days
        day = random.integers(days, size=n)
        admitted = first + pd.to_timedelta(day, unit="D")
        dates = {"admitted": admitted, "month": admitted.to_period("M").to_timestamp()}
        trend, winter = 0.6 * (day / days - 0.5), 0.15 * np.cos(2 * np.pi * day / 365.25)
    without, encouraged = expit(logit + trend), expit(logit + trend + 1.8)
    surgery = coins(random, np.where(z, encouraged, without), n)
    sickness = -1.7 + 0.25 * older + 0.12 * burden + 0.7 * sepsis + 0.6 * frailty
    risk = expit(sickness + quality[hospital] + winter)
    effect = -risk * expit(-0.6 + 0.7 * older + 0.1 * burden + 1.2 * sepsis)
    columns = {
        "adverse": coins(random, risk + effect * surgery, n),
        "surgery": surgery,
        "prefers_surgery": z,
        "surgeon": surgeon,
        "hospital": pd.Categorical.from_codes(hospital, [f"H{h + 1:03}" for h in range(hospitals)]),
        **dates,
        "age": age,
        "female": coins(random, 0.6, n),
        "insurance": _choice(
            random, {"private": 0.4, "medicare": 0.35, "medicaid": 0.15, "none": 0.1}, n
        ),
        "ethnicity": _choice(
            random, {"white": 0.6, "hispanic": 0.22, "black": 0.13, "other": 0.05}, n
        ),
        "sepsis": sepsis,
        "n_comorbidities": burden,
        **ills,
        "effect": effect,
    }
    effects = {"late": effect}
    if follow_up:
        daily = 0.003 * np.exp(0.2 * older + 0.1 * burden + 0.4 * sepsis + 0.6 * frailty)
        event = np.ceil(random.exponential(1 / (daily * 0.6**surgery)))
        lost = np.ceil(random.exponential(400 * np.exp(0.4 * older))).clip(max=365)
        columns |= {"days": np.minimum(event, lost), "readmitted": 1 * (event <= lost)}
        effects["readmission"] = np.exp(-90 * daily) - np.exp(-90 * 0.6 * daily)
    truth = {k: float(np.average(v, weights=encouraged - without)) for k, v in effects.items()}
    return simulated(columns, **truth)


def _choice(random: np.random.Generator, shares: dict[str, float], n: int) -> pd.Categorical:
    return pd.Categorical.from_codes(
        random.choice(len(shares), n, p=list(shares.values())), list(shares)
    )


def a1c(n: int = 100_000, *, effect: float = -0.5, seed: Seed = 0) -> pd.DataFrame:
    """Simulated first A1C readings, after the case study of Liu et al.

    `a1c` is rounded to one decimal. From 2010 a guideline diagnoses diabetes at 6.5, and is
    followed more for older patients; before then the cutoff does nothing. The treatment is
    `diagnosed`, and the outcome `followup_a1c`, which it changes by `effect`, the truth's `"late"`.

    Examples:
        >>> data = mest.datasets.a1c(2000, seed=1)
        >>> truth = data.attrs["truth"]
    """
    random = generator(n, seed)
    reading = (4.6 + random.gamma(5, 0.3, n)).round(1)
    date = pd.Timestamp("2003-01-01") + pd.to_timedelta(random.integers(0, 14 * 365, n), unit="D")
    age, severity = random.normal(58, 13, n).clip(20, 90).round(), random.uniform(-1, 1, n)
    guided = np.asarray(date >= "2010-01-01") * (0.1 + 0.35 * expit((age - 55) / 6))
    usual = (0.08 + 0.04 * (reading - 6.5) + 0.04 * severity).clip(0, 0.5)
    diagnosed = coins(random, usual + guided * (reading >= 6.5), n)
    followup = 6.4 + 0.8 * (reading - 6.5) + 0.3 * severity + effect * diagnosed
    columns = {
        "followup_a1c": (followup + random.normal(0, 0.5, n)).round(1),
        "diagnosed": diagnosed,
        "a1c": reading,
        "date": date,
        "age": age,
        "female": coins(random, 0.5, n),
        "insurance": pd.Categorical(np.where(age >= 65, "medicare", "commercial")),
    }
    return simulated(columns, late=effect)
