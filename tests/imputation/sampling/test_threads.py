import pandas as pd
import pytest
from tables import MIXED_ROLES, QUIET, mixed

import miate
from miate.imputation.density import joint
from miate.support import threads


# Three estimates agree by chance once in 2,000 runs, which is no concern of this test.
@pytest.mark.filterwarnings("ignore:The estimates vary")
def test_batches_on_threads_give_the_answer_of_one_core(monkeypatch):
    monkeypatch.setattr(joint, "_FEWEST_THREADED", 0)
    monkeypatch.setattr(joint, "_BATCH_POINTS", (500, 500))
    pools, real = [], threads.ThreadPoolExecutor
    monkeypatch.setattr(threads, "ThreadPoolExecutor", lambda n: pools.append(n) or real(n))

    def summary(cores):
        model = miate.causal_model(mixed(300), **MIXED_ROLES, imputation="flexible")
        pools.clear()
        fit = model.fit(**QUIET | {"cores": cores})
        return miate.pool(miate.analyze(fit, "regression", m=3, progressbar=False)).summary()

    alone = summary(1)
    assert pools == []
    pd.testing.assert_frame_equal(summary(2), alone, check_exact=True)
    assert set(pools) == {2}
