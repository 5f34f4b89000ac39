"""The command line's analysis and its HTML report. Internal; use the `mest` command."""
