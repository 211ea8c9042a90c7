"""
Sensors: filling the gaps in a network's records
================================================

Traffic counters fail, sometimes for a reading and sometimes for days. Arranged as sensor x day x
hour, their records have so much in common that the rest of the network can fill the gaps. Here the
missing values themselves are the goal, so we call ``complete``.

**Real data of this kind.** The transdim project has the Hangzhou metro and Birmingham parking
records, on which :doc:`/accuracy` measures this method. See :doc:`/credits`.
"""

# %%
# The file
# --------
# We simulate four weeks of hourly counts at 16 sensors. Each mixes a morning rush, an evening rush
# and leisure traffic, and each of those has good and bad days. The logger writes a row for each
# reading. It loses a tenth of them at random, and a fifth of each sensor's days altogether.
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

from tensorly_pbtd import complete, to_tensor

rng = np.random.default_rng(0)
days, hours = pd.date_range("2025-03-03", periods=28), np.arange(24)
weekend = np.asarray(days.day_of_week >= 5)[:, None]
by_day = np.where(weekend, [0.2, 0.3, 1.8], 1.0) * rng.lognormal(0, 0.25, (28, 3))
by_hour = 0.03 + np.exp(-0.5 * ((hours[:, None] - [8, 17, 14]) / [1.3, 1.8, 4]) ** 2)
rates = np.einsum("sr,dr,hr->sdh", rng.gamma(2, 100, (16, 3)), by_day, by_hour)
labels = {"sensor": [f"loop {n}" for n in range(1, 17)], "day": days, "hour": hours}
truth = xr.DataArray(rng.poisson(rates), labels)
logged = (rng.random(truth.shape) > 0.1) & (rng.random((16, 28, 1)) > 0.2)

temporary = tempfile.TemporaryDirectory()
path = Path(temporary.name) / "counts.csv"
truth.where(logged).to_dataframe("vehicles").dropna().astype(int).to_csv(path)
print(*path.read_text().splitlines()[:4], sep="\n")

# %%
# From rows to a tensor
# ---------------------
# ``modes`` names the columns that say where a reading belongs. A combination that has no row
# becomes NaN. Give the daily cycle a mode of its own, as here: one long time axis would hide that
# the days resemble each other.
X = to_tensor(path, modes=["sensor", "day", "hour"], values="vehicles")
temporary.cleanup()
print(f"{dict(X.sizes)}, {float(X.isnull().mean()):.0%} missing")

# %%
# Fill the gaps
# -------------
# ``complete`` hides some more readings, in the pattern of the real gaps. On those it chooses the
# rank and the kind of noise, and it sets the width of the intervals.
result = complete(X, random_state=0)
print(result)

# %%
# Here is one week of one sensor. The crosses are readings that the logger lost, so the fit never
# saw them.
week = {"sensor": "loop 3", "day": days[7:14]}
seen, real, filled, low, high = (
    array.sel(week).values.ravel() for array in (X, truth, result.filled, result.low, result.high)
)
time, lost = np.arange(len(seen)) / 24, np.isnan(seen)
figure, ax = plt.subplots(figsize=(9, 3.5), layout="constrained")
ax.fill_between(time, low, high, alpha=0.3, label="95% interval")
ax.plot(time, filled, label="records, with the gaps filled")
ax.plot(time[lost], real[lost], "x", markersize=4, label="lost readings")
ax.set(xlabel="day of the week", ylabel="vehicles an hour")
figure.legend(loc="outside upper center", ncols=3, frameon=False)
plt.show()

# %%
# Conclusion, and how it was checked
# ----------------------------------
# **The filled values are far closer than the usual stand-in, and their intervals can be taken at
# their word.**
#
# We compare them with the lost readings. The usual stand-in is the sensor's mean at that hour, on
# weekdays or at weekends. With real data, hide a few days that you do have, and check those.
gaps = X.isnull()
usual = X.groupby(X.day.dt.dayofweek >= 5).map(lambda part: part.fillna(part.mean("day")))


def error(estimate):
    return float(np.sqrt(((estimate - truth).where(gaps) ** 2).mean()))


covered = float(((result.low <= truth) & (truth <= result.high)).where(gaps).mean())
print(f"root mean square error: {error(result.filled):.1f}, against {error(usual):.1f}")
print(f"lost readings inside their 95% intervals: {covered:.1%}")
assert error(result.filled) < 0.5 * error(usual) and 0.92 < covered < 0.98

# %%
# This holds only if a reading's loss does not depend on its value. A counter that fails *because*
# the road is jammed leaves gaps that no method can fill from the other readings.
