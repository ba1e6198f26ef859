import subprocess
import sys

import nonparsel


def test_importing_loads_nothing_heavy():
    heavy = {"matplotlib", "statsmodels.api", "sklearn", "dask"}
    script = f"import sys, nonparsel; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script]).strip() == b"[]"


def test_every_public_name_is_documented():
    for name in nonparsel.__all__:
        assert getattr(nonparsel, name).__doc__
