"""The rows on which release 460fb67 wrote `fixtures/version2`. They must never change."""

import numpy as np
import pandas as pd
import pyarrow as pa

_steps = np.arange(120)
X = np.column_stack([np.sin(_steps * k) for k in (1.1, 2.3, 3.7)])
CODES = _steps * 7 % 3
Y = 2 * X[:, 0] + CODES + 0.1 * X[:, 2] ** 3
FRAMES = {
    "zeros": pd.DataFrame({"a": X[:, 0], "size": np.array(["2.50", "3.10", "4.0"])[CODES]}),
    "widths": pd.DataFrame({"a": X[:, 0], "kind": np.array(["\uff21 ", "\uff22", "C"])[CODES]}),
    "levels": pd.DataFrame({("x", "mean"): X[:, 0], ("x", "count"): CODES}),
    "index": pa.Table.from_pandas(pd.DataFrame({"a": X[:, 0]}, index=CODES)),
}
MONTHS = pd.DataFrame({"a": X[:, 0], "month": pd.period_range("2000-01", periods=120, freq="M"), "y": Y + _steps / 9})
