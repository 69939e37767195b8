"""Leverage-score sampling and sketching in JAX, measured against the bounds."""

from jaxsketch import _startup  # noqa: F401  # isort: skip  (It must precede JAX.)
from jaxsketch import bounds, criteria, datasets, graph, kernel, learn, matrices, plot, tensor
from jaxsketch._core.pytree import publish as _publish
from jaxsketch._core.types import Matrix
from jaxsketch._estimates import (
    approximate_leverage_scores,
    generalized_leverage_scores,
    uniform_score_estimates,
)
from jaxsketch._experiments.embedding import verify_embedding
from jaxsketch._experiments.expectation import expectation
from jaxsketch._experiments.monte_carlo import MonteCarloReport, monte_carlo
from jaxsketch._experiments.regression import verify_regression
from jaxsketch._experiments.report import Report
from jaxsketch._experiments.reports import MeanReport
from jaxsketch._experiments.verification import verify
from jaxsketch._iterative import refinement_sampling, repeated_halving, reweight, undersample
from jaxsketch._iterative.reweighting import Reweighting
from jaxsketch._iterative.steps import IterativeSketch
from jaxsketch._linalg.implicit import ImplicitMatrix
from jaxsketch._native.loading import native_kernels
from jaxsketch._planning.calibration import Calibration, calibrate
from jaxsketch._planning.curve import failure_curve
from jaxsketch._planning.tail import TailReport, tail_probability
from jaxsketch._probing.result import ProbedScores
from jaxsketch._probing.scores import probed_leverage_scores
from jaxsketch._samplers.bernoulli import Bernoulli, bernoulli
from jaxsketch._samplers.dense import Gaussian, GeneratedSketch, Rademacher, gaussian, rademacher
from jaxsketch._samplers.distortion import distortion
from jaxsketch._samplers.drawing import draw
from jaxsketch._samplers.hybrid import Hybrid, hybrid
from jaxsketch._samplers.iid import IID, iid, sketch
from jaxsketch._samplers.pivotal import Pivotal, pivotal
from jaxsketch._samplers.protocol import Sampler
from jaxsketch._samplers.row_sketch import RowSketch
from jaxsketch._samplers.sketch import Sketch
from jaxsketch._samplers.sparse_sign import SparseSign, SparseSignSketch, sparse_sign
from jaxsketch._samplers.srtt import SRTT, TransformSketch, srtt
from jaxsketch._samplers.uniform import Uniform, UniformSubset, uniform
from jaxsketch._samplers.volume import Volume, volume
from jaxsketch._scores import ScoreInfo, coherence, leverage_scores
from jaxsketch._solvers import (
    LabelError,
    active_lstsq,
    approximate_product,
    lstsq,
    misestimation,
    product_probabilities,
    product_variance,
    rows_to_label,
    sketch_and_solve,
    solve_from_labels,
    structural_conditions,
)
from jaxsketch._solvers.guarantees import Conditions
from jaxsketch._solvers.solutions import ActiveSolution, SketchedSolution, Solution
from jaxsketch.criteria._criterion import Criterion

__version__ = "0.1.0"

__all__ = [
    # Exact scores
    "coherence",
    "leverage_scores",
    # Estimated scores
    "approximate_leverage_scores",
    "generalized_leverage_scores",
    "probed_leverage_scores",
    "uniform_score_estimates",
    # Samplers and sketches
    "RowSketch",
    "bernoulli",
    "distortion",
    "draw",
    "gaussian",
    "hybrid",
    "iid",
    "pivotal",
    "rademacher",
    "sketch",
    "sparse_sign",
    "srtt",
    "uniform",
    "volume",
    # Iterative sampling
    "refinement_sampling",
    "repeated_halving",
    "reweight",
    "undersample",
    # Regression and products
    "LabelError",
    "active_lstsq",
    "approximate_product",
    "lstsq",
    "misestimation",
    "product_probabilities",
    "product_variance",
    "rows_to_label",
    "sketch_and_solve",
    "solve_from_labels",
    "structural_conditions",
    # Experiments
    "expectation",
    "monte_carlo",
    "verify",
    "verify_embedding",
    "verify_regression",
    # Planning
    "calibrate",
    "failure_curve",
    "tail_probability",
    # The installation
    "native_kernels",
    # Types
    "ActiveSolution",
    "Bernoulli",
    "Calibration",
    "Conditions",
    "Criterion",
    "Gaussian",
    "GeneratedSketch",
    "Hybrid",
    "IID",
    "ImplicitMatrix",
    "IterativeSketch",
    "Matrix",
    "MeanReport",
    "MonteCarloReport",
    "Pivotal",
    "ProbedScores",
    "Rademacher",
    "Report",
    "Reweighting",
    "SRTT",
    "Sampler",
    "ScoreInfo",
    "Sketch",
    "SketchedSolution",
    "Solution",
    "SparseSign",
    "SparseSignSketch",
    "TailReport",
    "TransformSketch",
    "Uniform",
    "UniformSubset",
    "Volume",
    # Namespaces
    "bounds",
    "criteria",
    "datasets",
    "graph",
    "kernel",
    "learn",
    "matrices",
    "plot",
    "tensor",
]

_publish(__name__, [globals()[name] for name in __all__])
