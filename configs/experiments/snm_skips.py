"""Skip-grams in one model, or interpolated with n-grams (Pelemans et al., Table 2).

snmjax experiment --config=snm_skips --workdir=runs/snm_skips

Takes 4 CPU minutes. Result: joint 130.1, interpolated 132.0, and KN5 alone 141.2.
"""

from ml_collections import ConfigDict

from snmjax.experiments import papers, study_config


def get_config(scale: str = "default") -> ConfigDict:
  return study_config(
    "snm.skips",
    scale,
    **papers.SNM_SKIP,
    tiny=papers.TINY_SNM,
    paper=papers.SNM_SKIP_PAPER,
  )
