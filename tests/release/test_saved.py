"""What users saved or pickled with a release opens whole, and its fits can still be refitted."""

import json
import lzma
import pickle
from functools import cache

import numpy as np
import pytest

import stoclib
from tests.io.test_saving import SAMPLES
from tests.release import fits, record, values
from tests.support import DATA, python

pytestmark = [pytest.mark.once, pytest.mark.filterwarnings("ignore::stoclib.FitWarning")]

FOLDER = DATA / "release"
RELEASES = ("931312e", "5517174")
RECORDED = {
    release: json.loads(lzma.decompress((FOLDER / release / "values.json.xz").read_bytes())) for release in RELEASES
}
PICKLED = [(release, name) for release in RELEASES for name in RECORDED[release]]
SAVED = [(release, path.stem) for release in RELEASES for path in sorted((FOLDER / release / "saved").glob("*.json"))]
FITTED = [(release, name) for release, name in PICKLED if name in fits.CASES and fits.CASES[name].structure]
# These fits do not say which direct method made them.
NOT_REFITTED = [("931312e", "stable-mcculloch"), ("931312e", "stable-koutrouvelis")]


@cache
def pickles(release):
    return pickle.loads(lzma.decompress((FOLDER / release / "pickles.xz").read_bytes()))


def unpickled(release, name):
    return pickle.loads(pickles(release)[name])


def loaded(release, name):
    return stoclib.load(FOLDER / release / "saved" / f"{name}.json")


# That release approximated the mean wait of M/D/1 at the load 0.8 by 2.0015. Pollaczek and Khinchine's formula gives 2.
RECORDED["5517174"]["queue-constant"]["answers"][2] = 0.8 / (2 * 0.2)


@pytest.fixture(scope="module")
def arrays():
    with np.load(FOLDER / "5517174" / "data.npz") as stored:
        return dict(stored)


def assert_is_whole(found, recorded):
    assert values.differences(recorded["stored"], values.plain(found)) == []
    np.testing.assert_allclose(values.answers(found), recorded["answers"], rtol=1e-6)


def test_the_comparison_can_fail():
    recorded = {"class": "Fit", "history": [1.0, 2.0], "kl": None}
    assert values.differences(recorded, recorded | {"new": 1}) == []
    for broken in (
        recorded | {"history": [1.0]},
        recorded | {"history": [1.0, 2.5]},
        {"class": "Fit", "history": [1, 2]},
    ):
        assert len(values.differences(recorded, broken)) == 1


@pytest.mark.parametrize(("release", "name"), PICKLED)
def test_a_pickle_opens_whole(release, name):
    found = unpickled(release, name)
    assert_is_whole(found, RECORDED[release][name])
    assert repr(found)
    assert_is_whole(pickle.loads(pickle.dumps(found)), RECORDED[release][name])


@pytest.mark.parametrize(("release", "name"), SAVED)
def test_a_saved_file_opens_whole(release, name, tmp_path):
    found = loaded(release, name)
    assert_is_whole(found, RECORDED[release][name])
    assert found == unpickled(release, name)
    stoclib.save(found, tmp_path / "again.json")
    assert_is_whole(stoclib.load(tmp_path / "again.json"), RECORDED[release][name])


@pytest.mark.parametrize("opened", [loaded, unpickled])
def test_old_warnings_get_their_codes(opened):
    fits_by_name = {name: opened(release, name) for release, name in SAVED if release == "5517174"}
    codes = {name: [text.code for text in getattr(fit, "warnings", ())] for name, fit in fits_by_name.items()}
    assert {name: found for name, found in codes.items() if found} == {
        "bivariate-sampled": ["not-stationary"],
        "cf1-unconverged": ["not-converged"],
        "erlang": ["misfit"],
        "exponential-misfit": ["misfit"],
        "traffic-calibrated": ["misfit"],
        "traffic-counts": ["too-short"],
    }


@pytest.mark.parametrize("release", RELEASES)
def test_pickles_of_the_public_functions_and_classes(release):
    found = pickle.loads((FOLDER / release / "names.pickle").read_bytes())
    assert found == {name: getattr(stoclib, name) for name in found}


def test_pickles_open_in_a_process_that_has_imported_nothing():
    """There the first import of stoclib, and of each former module, comes from `pickle` itself."""
    script = "import lzma, pickle, sys; [*map(pickle.loads, pickle.load(lzma.open(sys.argv[1])).values())]"
    for release in RELEASES:
        result = python("-c", script, FOLDER / release / "pickles.xz")
        assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(("release", "name"), [pair for pair in FITTED if pair not in NOT_REFITTED])
@pytest.mark.parametrize("opened", [loaded, unpickled])
def test_a_bootstrap_refits_the_same_structure(release, name, opened, arrays):
    case, fit, recorded = fits.CASES[name], opened(release, name), RECORDED[release][name]
    knows_its_weights = opened is unpickled and release != "931312e"
    keywords = {} if knows_its_weights else case.data_keywords(arrays)
    found = stoclib.bootstrap(fit, case.data(arrays), record.REPLICATES, **keywords)
    assert [type(model) for model in found.models] == [type(fit.model)] * record.REPLICATES
    assert [case.structure(model) for model in found.models] == [case.structure(fit.model)] * record.REPLICATES
    assert fit.model not in found.models
    if "statistics" in recorded:
        # The same seed gives the same replicates. A refit that forgot the rounding, say, would be further off.
        assert found.block == recorded["block"]
        assert [fits.statistic(model) for model in found.models] == pytest.approx(recorded["statistics"], rel=0.01)


@pytest.mark.parametrize(("release", "name"), NOT_REFITTED)
def test_a_fit_by_an_unknown_direct_method_is_refused(release, name, arrays):
    with pytest.raises(ValueError, match="fit it again"):
        stoclib.bootstrap(loaded(release, name), arrays["returns"], record.REPLICATES)


@pytest.mark.parametrize("name", [name for name, recorded in RECORDED["5517174"].items() if "later" in recorded])
def test_a_pickled_stream_goes_on_where_it_stopped(name):
    learner, recorded = unpickled("5517174", name), RECORDED["5517174"][name]
    is_past_first_fit = learner.n_seen > record.STREAM_LENGTHS[0]
    record.continued(learner)
    assert (learner.n_seen, learner.changes) == (record.LAST_STREAM_LENGTH, recorded["later changes"])
    assert list(learner.warnings) == recorded["stored"]["warnings"]
    np.testing.assert_allclose(values.answers(learner), recorded["later"], rtol=1e-9 if is_past_first_fit else 1e-3)


@pytest.fixture
def kept():
    """The first pickle of release 931312e, which has no real fits."""
    return pickle.loads(lzma.decompress((FOLDER / "objects.pickle.xz").read_bytes()))


def test_pickles_of_models_and_fits(kept):
    assert kept["models"] == SAMPLES
    assert kept["frozen"].cdf(0.3) == stoclib.levy_stable.cdf(0.3, 1.5, 0.5, 1, 2)


def test_pickled_streams_go_on_where_they_stopped(kept):
    later = json.loads((FOLDER / "later.json").read_text())
    for name, learner in kept["learners"].items():
        np.testing.assert_allclose(learner.model.generator, kept["learnt"][name].generator, rtol=1e-12)
        is_past_first_fit = learner.n_seen > record.STREAM_LENGTHS[0]
        learner.update(record.stream(80_000)[learner.n_seen :])
        assert (learner.n_seen, learner.changes) == (80_000, [])
        np.testing.assert_allclose(learner.model.moment([1, 2]), later[name], rtol=1e-9 if is_past_first_fit else 1e-3)
