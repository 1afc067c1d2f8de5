import pytest


@pytest.fixture(autouse=True, scope="module")
def quick_builds(tmp_path_factory):
    """A cache of the tests' own, and no time spent on optimising."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        scalar = "-DDEMO_REGULATOR_PADDING=1 -DDEMO_FILTER_PADDING=1"
        patch.setenv("CFLAGS", f"-O0 -Wall -Wextra -pedantic -Werror {scalar}")
        yield
