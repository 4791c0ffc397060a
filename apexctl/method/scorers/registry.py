"""The scorers by name. A new one is a new row."""

from apexctl.method.scorers import distance, fusion, hottest, logits
from apexctl.method.scorers.base import Scorer

SCORERS = {
    "fusion": Scorer(fusion.fit_fusion, fusion.score_fusion, needs="prototypes"),
    "patches": Scorer(hottest.fit_hottest, hottest.score_hottest, needs="patches"),
    "paos": Scorer(distance.fit_paos, distance.score_paos, needs="prototypes"),
    "prototype": Scorer(distance.fit_prototype, distance.score_prototype, needs="prototypes"),
    "mahalanobis": Scorer(distance.fit_mahalanobis, distance.score_mahalanobis),
    "rmd": Scorer(distance.fit_rmd, distance.score_rmd, fewest_classes=2),
    "knn": Scorer(distance.fit_knn, distance.score_knn),
    "clipped-knn": Scorer(distance.fit_clipped_knn, distance.score_clipped_knn),
    "ssd": Scorer(distance.fit_ssd, distance.score_mahalanobis),
    "msp": Scorer(logits.fit_nothing, logits.score_msp, needs="logits"),
    "turned-msp": Scorer(logits.fit_nothing, logits.score_msp, needs="turns"),
    "energy": Scorer(logits.fit_nothing, logits.score_energy, needs="logits"),
    "odin": Scorer(logits.fit_nothing, logits.score_odin, needs="logits"),
    "vim": Scorer(logits.fit_vim, logits.score_vim, needs="logits"),
}
