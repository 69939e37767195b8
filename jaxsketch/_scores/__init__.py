"""Exact leverage scores."""

from jaxsketch._scores.exact import ScoreInfo, coherence, leverage_scores

__all__ = ["ScoreInfo", "coherence", "leverage_scores"]
