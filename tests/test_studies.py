from spinloop.pipeline.runner import score
from spinloop.studies import compare


def test_the_quick_comparison_has_frames_enough_for_its_slowest_sequence():
    scores = compare._scores(score(compare._experiments(*compare._QUICK)["multishot-epi"]))
    assert len(scores["roc_area"]) == len(compare.REGIONS)
    assert min(scores["roc_area"]) > 0.9
