"""mest's messages in the command line's terms, so that each remedy can be followed there."""

from __future__ import annotations

import re

_FLAGS = (
    "absorb bandwidth caliper clip cluster correction covariates cutoff describe folds "
    "freq_weights instrument kernel learner method running seed weighting weights"
)
_PHRASES = {
    r"tsls\(\.\.\.\)\.weak_iv_set\(\)": "the weak-instrument set of --method tsls",
    r"\.weak_iv_set\(\)": "the weak-instrument set",
    r"See \.clipping_path\(\)": "Try other values of --clip",
    r"\.(?:balance|bandwidth_path|plot)\(\)": "the figures of --report",
    r"\bdose=True": "--dose",
    r"\.bias_corrected": "the bias correction",
    r"mest\.iv\.tsls": "--method tsls",
    r"\b(?<=[Uu]se )(?=weighted_late|dr_late|tsls)|\b(?<= or )(?=weighted_late)": "--method ",
    r"cannot run on mest\.scan\(\.\.\.\)\. Load the columns .*": "cannot stream. Give --in-memory.",
    r"which mest\.scan never holds": "which streaming never holds, though --in-memory does",
    r"Convert it with pandas\.to_numeric, or if they are codes \.astype\('category'\)": (
        "Give --decimal if they have a decimal comma, or --text if they are codes"
    ),
    r"Convert it with pandas\.to_numeric or pandas\.to_datetime, or recode it as 0 and 1": (
        "Correct the file, or make a 0/1 column with --generate"
    ),
    r", or convert it with \.astype\('category'\)": ", or give it to --text",
    r", or delete it from \.attrs\['value_labels'\]": "",
    r"[Tt]he (encoding|decimal|sheet|sep|text) option": r"--\1",
    r"\b(?:Only|other than) GLM\(\)": lambda found: found[0].replace("GLM()", "--learner glm"),
    r"give that model the learner GLM\(ridge=1\)": "try --method weighted_late",
    r"all be GLM\(\)": "all be --learner glm",
    r"as in data\['([^']*)'\] == (.*?), or recode": (
        r"""as in --generate "new = `\1` == \2", or recode"""
    ),
    r", nor for study\.within\(\)": "",
    r"\bpredictors=": "--covariates",
    r"method='2sls'|'2sls'": "tsls",
    r"UJIVE, like effects='varying',": "UJIVE",
    r"UJIVE and effects='varying' are": "UJIVE is",
    r"The start may be too far from a root, so try another `init`.*?\. Or the": "The",
    r"Check that a root exists, start closer to it with `init`, or raise `max_steps`\.": (
        "Try fewer covariates."
    ),
    r"; or, if the data should not lead there, try another `init`": "",
    r"pandas\.Timedelta\(days=(\d+)\)": r"\1, in days",
    r"\b(?:[Dd]rop (?:those|these) rows|without that (?:row|cluster)|Restrict the sample)": (
        r"\g<0> (with --where)"
    ),
    r"1 minus the \w+|[Mm]erge (?:its )?(?:rare|such) levels|Recode it": (
        r"\g<0> (with --generate)"
    ),
}
# A quoted name comes first, so that one which looks like an option is left alone.
_OPTION = re.compile(
    rf"""(?<!\w)('[^']*')|\b({_FLAGS.replace(" ", "|")})=(?:'([^']*)'|([\d.]*\d))?"""
)


def for_command_line(message: str) -> str:
    """A message with flags in place of Python's keywords and methods."""
    for pattern, phrase in _PHRASES.items():
        message = re.sub(pattern, phrase, message)  # type: ignore[call-overload]
    return _OPTION.sub(_as_flag, message)


def _as_flag(found: re.Match[str]) -> str:
    quoted, option, *value = found.groups()
    return quoted or " ".join([f"--{option.replace('_', '-')}", *filter(None, value)])
