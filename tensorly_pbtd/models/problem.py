"""x"""

from __future__ import annotations

#: Splits into halves. Their median agreement no longer turns on one unlucky sample.
SPLITS = 5
#: The share of the entries that is held out.
HELD_OUT_SHARE = 0.1
#: How many times the usual tolerance will do, for fits that are compared, and for halves.
#: The bootstrap's refits get none, since one that stops early stays too near its start.
ROUGH_SLACK = 100.0
HALF_SLACK = 10.0
#: Sweeps for such a fit. One that needs more is crawling towards a degenerate optimum.
MOST_ROUGH_SWEEPS = 100
#: Ranks that are tried beyond the best, since those below the right one blend its components.
LOOK_AHEAD = 4
