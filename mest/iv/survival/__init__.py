"""Compliers' survival with and without treatment, when follow-up is censored.

It follows no one paper. It joins the compliers' means of Abadie (2002), Kaplan and Meier's product,
and weights for the instrument and for censoring. docs/methods/events.md defines it.
"""
