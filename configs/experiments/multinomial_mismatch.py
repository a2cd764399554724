"""Leave-one-out against held-out text, if mismatched (Chelba and Pereira, Table 4).

snmjax experiment --config=multinomial_mismatch --workdir=runs/multinomial_mismatch \\
  --config.data_dir=DIR

Takes 2 CPU minutes. Result: held-out training 264.1, leave-one-out 284.5, no adjustment
352.5. On repeated text, leave-one-out gives 834.1.

data_dir holds brown/: one text file for each source, and valid and test texts (named
like news.valid.txt) that most sources are unlike. The default is the Brown corpus by
genre, tested on news. For the paper's scale, burmese/ holds web.txt and target.txt.
"""

from ml_collections import ConfigDict

from snmjax.experiments import papers, study_config


def get_config(scale: str = "default") -> ConfigDict:
  return study_config(
    "multinomial.mismatch",
    scale,
    corpus="brown",
    min_count=2,
    causes=True,  # Adds the cells that look into the claim that fails.
    tiny={"train_words": 700, **papers.TINY_SNM},
    paper={"corpus": "burmese", "causes": False, "model.meta.table_size": 200_000_000},
  )
