"""`debias=`: from an identifying psi to its orthogonal score, by automatic differentiation.

Nuisance k is m = E[w V | x, S] / E[w | x, S]: the mean of a response V, with weights w, in the rows
S that it is given. From the last nuisance to the first, each adds a term to psi:

    psi  <-  psi + alpha 1{S} w (V - m)        alpha = E[d psi / d m | x] / E[1{S} w | x]

The derivative is of psi as corrected so far, with the alphas held fixed. The rule is that of
Chernozhukov, Escanciano, Ichimura, Newey and Robins (2022), taken backwards through nested
regressions as in Luedtke's Dimple. `rule.py` applies it, and `chances.py` finds P(S | x).
"""
