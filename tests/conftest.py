import os

import matplotlib
from hypothesis import HealthCheck, Phase, settings

matplotlib.use("Agg")

# MTIS_EXAMPLES=300 runs the property tests for longer, on new examples.
examples = os.environ.get("MTIS_EXAMPLES")
settings.register_profile(
    "mtis",
    max_examples=int(examples or 12),
    derandomize=not examples,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.explicit, Phase.generate],
    report_multiple_bugs=False,
)
settings.load_profile("mtis")
