from tests.formats.readers import fuzzing


def test_spoilt_files_are_read_or_clearly_refused(tmp_path):
    corpus = fuzzing.write_corpus(tmp_path)
    outcomes = [fuzzing.run_case(targets, seed) for targets in corpus.values() for seed in range(50)]
    assert 0.2 < sum(outcomes) / len(outcomes) < 0.8
