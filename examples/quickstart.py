"""Find the sources in a noisy film with holes, without being told their number or their sizes.

It prints a summary, and saves a picture as sources.png.
"""

import matplotlib.pyplot as plt
import numpy as np

from tensorly_pbtd import pbtd

rng = np.random.default_rng(0)
shapes = np.zeros((3, 32, 32))  # a frame, a cross and a letter T, which overlap
shapes[0, 3:21, 3:21], shapes[0, 7:17, 7:17] = 1, 0
shapes[1, 17:23, 10:30] = shapes[1, 10:30, 17:23] = 1
shapes[2, 5:10, 12:31] = shapes[2, 5:27, 24:28] = 1
time = np.linspace(0, 10, 40)
courses = np.array([np.exp(-((time - 4) ** 2) / 5), time / 10, np.cos(time * 1.2) ** 2])
film = np.einsum("sij,st->ijt", shapes, courses) + 0.5 * rng.standard_normal((32, 32, 40))
film[rng.random(film.shape) < 0.3] = np.nan

fit = pbtd(film, ("auto", "auto", 1), constraints="nonneg", random_state=0)
print(fit)

figure = plt.figure(figsize=(9, 3.6), layout="constrained")
given, found = figure.subfigures(1, 2, width_ratios=[1, 1.9], wspace=0.06)
given.suptitle("In: 40 noisy frames, with holes", weight="bold")
ax = given.subplots()
ax.imshow(film[:, :, 20], cmap=plt.get_cmap("gray_r").with_extremes(bad="mistyrose"))
ax.set(xticks=[], yticks=[], xlabel="one frame; pink is missing")

found.suptitle(f"Out: {len(fit.block_ranks)} sources, with error bars", weight="bold")
axes = found.subplots(2, len(fit.block_ranks), height_ratios=[1.6, 1])
parts = zip(axes.T, fit.matrices(), fit.factors[2].T, fit.posterior.factor_stds[2].T, strict=True)
for (above, below), image, course, std in parts:
    above.imshow(image, cmap="Blues")
    below.fill_between(time, course - 1.96 * std, course + 1.96 * std, alpha=0.35, linewidth=0)
    below.plot(time, course, linewidth=1)
    above.set(xticks=[], yticks=[])
    below.set(xticks=[], yticks=[], xlabel="time")
axes[0, 0].set_ylabel("where")
axes[1, 0].set_ylabel("when")
figure.savefig("sources.png", dpi=110)
