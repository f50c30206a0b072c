import gc
import weakref

import pytest
from tables import QUIET, scenario_model

import miate
from miate.support.wrapper import unwrap


@pytest.mark.filterwarnings("ignore::miate.MiateWarning")
def test_each_stage_gives_back_the_object_that_it_was_given():
    model = scenario_model("a", 300, imputation="flexible")  # A chain's fit may refine a copy.
    fit = model.fit(**QUIET)
    influence = miate.analyze(fit, "regression", m=2, progressbar=False)
    assert fit.model is model
    assert influence.fit is fit
    assert miate.pool(influence).fit is fit


def test_a_dropped_model_frees_its_data():
    plain = weakref.ref(unwrap(scenario_model("a", 200)))
    gc.collect()
    assert plain() is None
