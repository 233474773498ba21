"""Sampling designs: which rows are independent, and so are resampled together. One class each."""

from .clusters import Clusters, Sampling, TwoWayClusters, clustered, sum_by_cluster
from .surveys import ReplicateWeights, Stratified, SurveyRecord, restored_sampling

__all__ = [
    "Clusters",
    "ReplicateWeights",
    "Sampling",
    "Stratified",
    "SurveyRecord",
    "TwoWayClusters",
    "clustered",
    "restored_sampling",
    "sum_by_cluster",
]
