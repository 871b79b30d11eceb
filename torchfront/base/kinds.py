"""The kinds of work that ``search="auto"`` stands for. docs/method.md describes each."""

from enum import Enum


class Kind(Enum):
    """A run uses those that suit its problem. ``benchmarks.ablation`` passes lists of them."""

    DESCENT = "the paper's steps"
    INTERPOLATION = "interpolation"
    LEXICOGRAPHIC = "lexicographic ends"

    # With exact gradients:
    ENDS = "local search for the ends"
    GAPS = "local search for the gaps"
    MUTATION = "mutation"
    SCAN = "coordinate scan"
    WEIGHTED_SUM = "adaptive weighted sum"

    # On minibatches or with noise:
    CENTRAL_RUN = "central run"
    TUNING = "population-based training"
    FINE_TUNING = "fine-tuning"
