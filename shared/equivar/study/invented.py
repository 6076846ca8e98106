"""Which of a study's solar is made up, so that no baseline passes for the feeder of today."""

from equivar.errors import listing
from equivar.study.model import Study

_NAMED = 5


def invented_solar(study: Study) -> str:
    """A sentence or two on the DERs whose power in the run is synthetic. Empty if none is."""
    units = {unit.name for unit in study.feeder.generators}
    added = [name for name in study.run.profiles.synthetic_sun if name not in units]
    own = [name for name in study.run.profiles.synthetic_sun if name in units]
    sentences = []
    if added:
        sentences.append(
            f"The solar of {listing(added, _NAMED)} is invented: the model has no such unit, so no "
            "baseline here is the feeder of today."
        )
    if own:
        sentences.append(
            f"The sun on the model's own {listing(own, _NAMED)} is invented: it is synthetic, and "
            "neither measured nor a shape of the model."
        )
    return " ".join(sentences)
