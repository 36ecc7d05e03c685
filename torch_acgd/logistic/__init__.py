"""The paper's experiment: regularized logistic regression, run through the optimizers that we ship.

>>> from sklearn.datasets import load_breast_cancer
>>> features, labels = load_breast_cancer(return_X_y=True)
>>> problem = Problem(Dataset.from_arrays(features / features.max(0), labels), workers=10, l2=1e-2)
>>> run = solve(problem, "adiana", "natural", tol=1e-6)
>>> run.converged, run.messages
(True, 2)

It needs the extra ``[all]``.
"""

from .libsvm import Dataset, read_libsvm
from .plots import plot_runs
from .problem import Problem
from .runs import METHODS, Run, solve

__all__ = ["METHODS", "Dataset", "Problem", "Run", "plot_runs", "read_libsvm", "solve"]
