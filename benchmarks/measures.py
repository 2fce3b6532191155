"""How load relates to the logs of a study, and how often a measure of mere luck is significant.

    python benchmarks/measures.py ../shared/data/sequences

The loads are real. Each of the study's blocks then gets a random number: independent ones, or a
random walk, which drifts as practice and tiredness do. It takes about two minutes.
"""

import sys
from pathlib import Path

import numpy as np
from scipy import stats

from cogmeter.review.measures import measures_of
from cogmeter.review.playback import PlaybackOptions
from cogmeter.review.study import read_study
from cogmeter.training.evaluation.correlation import correlate

DRAWS_PER_FILE, DRAWS_OF_STUDY = 100, 500


def main(folder: Path) -> None:
    recordings = read_study([folder], PlaybackOptions()).recordings
    measures = measures_of(recordings)
    by_file = [measures_of([x]) for x in recordings]
    for name, measure in measures.items():
        tested = [p for x in by_file if (p := x[name].result.p) is not None]
        print(measure.result.describe(name), end=" ")
        print(f"Alone, {sum(p < 0.05 for p in tested)} of {len(tested)} files have p < 0.05.")
    first, rng = next(iter(measures)), np.random.default_rng(0)
    files = [x[first].people for x in by_file if x[first].result.p is not None]
    studies = {
        "one file": files * DRAWS_PER_FILE,
        "all people": [measures[first].people] * DRAWS_OF_STUDY,
    }
    for kind, shape in (("independent", np.asarray), ("random walk", np.cumsum)):
        for unit, repeats in studies.items():
            ours, plain = [], []
            for people in repeats:
                drawn = {
                    who: x._replace(values=shape(rng.normal(size=len(x.values))))
                    for who, x in people.items()
                }
                ours.append(correlate(drawn).p)
                plain.append(stats.spearmanr(*np.hstack([x[:2] for x in drawn.values()])).pvalue)
            print(
                f"{kind}, {unit}: p < 0.05 in {np.mean(np.less(ours, 0.05)):.1%} of {len(ours)}; "
                f"by Spearman's own p over all blocks, in {np.mean(np.less(plain, 0.05)):.1%}"
            )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
