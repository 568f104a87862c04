"""The solver: a sparse fit to the summary of a stream. It runs on the host, in NumPy.

**The objective.** With z a sampled row in standard units, w its weight and p its inclusion probability,

    F(theta) = sum_i (w_i / p_i) loss(z_i' theta, y_i) + c g' theta + Q(theta)
               + lambda sum_j (|theta_j| + rho theta_j^2 / 2).

The first term estimates the loss of all rows. g is the dropped rows' gradient, a control variate with the coefficient
c. Q is the loss of rows that were summarised exactly. rho is zero but for a multinomial. The intercept and the kept
columns go unpenalised, and the constraints bound the rest.

**The steps.** `newton` minimises F on a working set, by proximal Newton steps and one line search. It gives the
candidates, and `selection` blends them by the risks that `loo` estimates:

1. `lasso`: the path of lambda, as far as its risk may still fall.
2. `subsets`: lambda = 0, on the columns that a stepwise search picks under an extended BIC.
3. `dense`: on a wide table, a ridge with a learned penalty for each column.

A multinomial has a row of theta for each class. A large one takes its Hessian to be block diagonal: see `softmax`.
Many targets share a first search: see `multitarget`. `inference` gives standard errors and credible sets.

**References.** Lee, Sun and Saunders, "Proximal Newton-type methods for minimizing composite functions", 2014.
Rahnama Rad and Maleki, "A scalable estimate of the out-of-sample prediction error via approximate leave-one-out", 2020.
Chen and Chen, "Extended Bayesian information criteria for model selection with large model spaces", 2008.
"""

from .entry import inferred, is_beaten, located, refitted, solve

__all__ = ["inferred", "is_beaten", "located", "refitted", "solve"]
