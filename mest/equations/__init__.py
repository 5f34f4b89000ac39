"""Ready blocks of estimating equations, to fit alone or to join with `mest.stack`.

Wherever a block takes a variable, give a string or a function `f(theta, row)`. A string that names
a column is that column, and any other is a formula, such as `"np.log(wage)"`. Wherever it takes
covariates, give one variable or a list, in which text and categories become indicators. They get an
intercept, unless they are one variable that is a whole row of a design matrix.
"""

from mest.equations.blocks import Block, block, prediction
from mest.equations.causal import aipw, g_formula, ipw
from mest.equations.instruments import linear_iv, residual_inclusion, structural_mean
from mest.equations.likelihoods import likelihood, tobit
from mest.equations.measurement import regression_calibration, rogan_gladen
from mest.equations.moments import mean, ratio, variance
from mest.equations.regression import glm, huber, multinomial, quantile, ridge
from mest.equations.survival import parametric_survival, pooled_logistic

__all__ = [
    "Block",
    "aipw",
    "block",
    "g_formula",
    "glm",
    "huber",
    "ipw",
    "likelihood",
    "linear_iv",
    "mean",
    "multinomial",
    "parametric_survival",
    "pooled_logistic",
    "prediction",
    "quantile",
    "ratio",
    "regression_calibration",
    "residual_inclusion",
    "ridge",
    "rogan_gladen",
    "structural_mean",
    "tobit",
    "variance",
]
