"""The sparse learner: a ridge with a penalty for each column, which a learned prior sets. It runs on the host.

A page is solved whole, at a cost that follows its non-zeros. Earlier pages enter as one Gaussian for each column. It
leads on a wide sparse table, and stands beside the solver on a crowded dense one. Each head has a state of its own.

This is approximate message passing (Rangan, arXiv:1010.5141) with an empirical Bayes prior. Its means come from
conjugate gradients in place of messages, so that columns which go together cannot make it diverge.
"""

from .basis import MOST_COMMON, Basis
from .learner import draft, finished, learn, placed
from .penalties import Penalties
from .state import Estimate, Past, State

__all__ = ["MOST_COMMON", "Basis", "Estimate", "Past", "Penalties", "State", "draft", "finished", "learn", "placed"]
