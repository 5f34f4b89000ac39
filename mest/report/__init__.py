"""The command line's analysis and its HTML report. Internal; use the `mest` command."""

# Here so that the command's help can list them before JAX is imported.
METHODS = [
    "tsls",
    "ujive",
    "liml",
    "gmm",
    "weighted_late",
    "matched_late",
    "dr_late",
    "partially_linear",
    "profile",
    "fuzzy_rd",
    "exclude_noncompliers",
    "synthetic_cace",
]
