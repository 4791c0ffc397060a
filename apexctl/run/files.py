"""The names of a run's files."""

RECORD = "run.json"
SPLITS = "splits.json"
K = "k.safetensors"
CHECKPOINT = "checkpoint.safetensors"
LOG = "log.jsonl"
TRACKERS = "trackers"
BACKBONE = "backbone"
HEAD = "head.safetensors"
PROTOTYPES = "prototypes.safetensors"
FEATURES = "features.safetensors"
STATISTICS = "statistics.safetensors"
INT8_GRAPH = f"{BACKBONE}/model.onnx"
ENCODER_GRAPH = "encoder.onnx"
SCORER_GRAPH = "scorer.onnx"
CHECKS = "checks.json"
CALIBRATION = "calibration.safetensors"
SCORES = "scores.safetensors"
METRICS = "metrics.json"
REPORT = "report.html"
ONNX = "detector.onnx"
STUDIES = "studies"
EXPORTS = "exports.json"
REPLACEMENT = "replacement"
LESSONS = "lessons.json"
LESSON_IMAGES = "lesson-images"
LESSON_EMBEDDINGS = "lessons.safetensors"
UNTAUGHT = "untaught-run"

TEACHING = (LESSONS, LESSON_IMAGES, LESSON_EMBEDDINGS, UNTAUGHT)
"""What only a taught run has."""

PRODUCTS = (
    CHECKPOINT,
    LOG,
    TRACKERS,
    BACKBONE,
    HEAD,
    PROTOTYPES,
    FEATURES,
    STATISTICS,
    ENCODER_GRAPH,
    SCORER_GRAPH,
    CALIBRATION,
    CHECKS,
    SCORES,
    METRICS,
    REPORT,
    ONNX,
    EXPORTS,
    *TEACHING,
)
"""Everything that comes from training or after it."""
