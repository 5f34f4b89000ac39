"""A provider's preference for a treatment, as an instrument.

The rate in a random half of the patients is from the slides of Takatsu, Kennedy and Keele. The rate
in an earlier period is from Lehmann, Li, Saran and Li (2016).
"""
