"""A probability for each rank, as a choice, a range and words."""

from __future__ import annotations

from collections.abc import Mapping

#: The probability at which a rank stands out, and which the plausible ranks hold together.
SURE = 0.8
#: Ranks below this probability are left out of a summary.
_WORTH_NAMING = 0.05


def find_plausible(probabilities: Mapping[int, float]) -> range:
    """Return the shortest run of ranks that holds the most probable one, and 80% in all.

    Of several that are equally short, it is the one that holds most.
    """
    best = max(probabilities, key=probabilities.__getitem__)
    runs = []
    for low in (rank for rank in probabilities if rank <= best):
        for high in (rank for rank in probabilities if rank >= best):
            held = sum(p for rank, p in probabilities.items() if low <= rank <= high)
            if held >= SURE:
                runs.append((high - low, -held, low, high))
    *_, low, high = min(runs)
    return range(low, high + 1)


def format_probability(probability: float) -> str:
    """Return a percentage that is rounded down, so that no doubt is rounded away."""
    if probability < 0.01:
        return "<1%"
    return f"{min(int(100 * probability), 99)}%"


def list_probabilities(probabilities: Mapping[int, float]) -> str:
    """Return words such as ``2 (31%), 3 (55%)``, without the improbable ranks."""
    least = min(_WORTH_NAMING, max(probabilities.values()))
    named = [(rank, p) for rank, p in probabilities.items() if p >= least]
    return ", ".join(f"{rank} ({format_probability(p)})" for rank, p in named)


def describe_probabilities(probabilities: Mapping[int, float]) -> str:
    """Return a sentence or two on the most probable rank, and on how sure that is."""
    best = max(probabilities, key=probabilities.__getitem__)
    percentage = format_probability(probabilities[best])
    if probabilities[best] < SURE:
        plausible = find_plausible(probabilities)
        return (
            f"The rank is in doubt: {best} is the most probable, at {percentage}. "
            f"Ranks {plausible[0]} to {plausible[-1]} are plausible."
        )
    if best == 0:
        return f"No rank is stable: the data are only noise, with a probability of {percentage}."
    return f"Rank {best} stands out, with a probability of {percentage}."


def note_probabilities(probabilities: Mapping[int, float] | None) -> list[str]:
    """Return a summary's line on the rank, or none if the rank was not chosen in this way."""
    if probabilities is None:
        return []
    doubt = ", which is in doubt" if max(probabilities.values()) < SURE else ""
    return [f"probabilities of the rank{doubt}: {list_probabilities(probabilities)}"]
