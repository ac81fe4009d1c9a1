"""Optimal encoding: which population lets the filter read the state best?"""

from .evaluation import Evaluation, evaluate
from .search import Design, optimize

__all__ = ["Design", "Evaluation", "evaluate", "optimize"]
