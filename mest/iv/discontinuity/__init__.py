"""Fuzzy regression discontinuity.

The bias correction and one bandwidth are from Calonico, Cattaneo and Titiunik (2014), and the other
bandwidth is from Imbens and Kalyanaraman (2012).
"""
