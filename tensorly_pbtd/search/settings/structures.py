"""The tuned constants of the search for a start and a structure.

They decide which candidates are made and how long each is tried. ``score`` decides which is kept.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    # The score

    #: What the default prior charges for a core element, used or not: minus the log of its shape.
    element_cost: float = 7.0
    #: What the score gives back for each switched-off element of a given structure. Their bound is
    #: looser by one to two nats. With less, spare room fills with noise. With more,
    #: faint components are pruned.
    unused_credit: float = 1.0
    #: Nats by which a later state must win, so that rounding decides nothing.
    margin: float = 0.05

    # Competition between states

    #: Sweeps in which a candidate must overtake the best state. Good ones need about ten.
    trial_sweeps: int = 40
    #: Sweeps for a winner, so that the next candidate does not win on convergence alone.
    settling_sweeps: int = 200
    #: Sweeps for the CP and Tucker fits that block terms must beat. They end by converging.
    rival_sweeps: int = 2000
    #: Sweeps before block terms take a detour through a smooth prior, and after they are back.
    strict_sweeps: int = 8
    #: A candidate has converged when it gains this many nats, or this many for each entry.
    trial_tolerance: float = 0.2
    tolerance_per_entry: float = 1e-6
    #: Moves for each column that the structure may have, and in any case. Real data, in which
    #: there is always more to find, would otherwise go on for long with tiny gains.
    moves_per_column: int = 3
    least_moves: int = 10
    #: Sweeps for the ELBO of a pruned structure, whose start is already at its optimum.
    pruned_sweeps: int = 6
    #: Turns between a likelihood's parameters and the fit. Two or three are usual.
    refreshes: int = 8

    # Rounds of compression and competition

    #: Entries up to which data with holes or weights are searched as they are, not compressed.
    direct_entries: int = 2**20
    #: Each round fills the holes, or whitens the noise, better. Three are usual.
    later_rounds: int = 7
    #: A round that gains fewer nats than this, or than this for each entry, is the last.
    round_gain: float = 20.0
    round_gain_per_entry: float = 1e-3

    # Compression

    #: Directions beyond the model's width, for noise and weaker structure: a quarter, within these.
    least_slack: int = 4
    most_slack: int = 8
    #: The core gives up slack to stay below this share of the data, once it has this many entries.
    core_share: float = 1 / 64
    small_core: int = 2**15
    #: It gives up width beyond this, where a sweep on it costs as much as one on large data.
    largest_core: int = 2**21
    #: Subspace iterations. Each costs two passes, so large data get fewer.
    small_iterations: int = 12
    large_iterations: int = 5
    #: A mode this many times longer than its basis is refined by power iteration.
    long_mode: int = 6
    #: They stop when they capture less than this many noise variances for each row of the bases.
    subspace_gain: float = 3.0
    #: A direction is signal if it has this many times the energy of the strongest noise. The bases
    #: were chosen to capture energy, so one is not enough.
    signal_margin: float = 1.4
    #: Signal was taken for noise if some mode shows this many times less, with at most this share
    #: of the entries used up by the directions that are left out.
    hidden_signal: float = 4.0
    most_used_up: float = 0.75
    #: The signal fades into the noise if noise this many times stronger would hide some of it.
    fading_margin: float = 2.0

    # Filling holes before there is a fit

    #: Enough to halve the misfit from a baseline down to the rounding.
    completion_steps: int = 100
    #: Directions with this share of the energy of the strongest waiting one are admitted with it.
    admitted_together: float = 0.25
    #: A step has stalled if it gains less of the misfit than this times the observed share.
    completion_gain: float = 0.3
    #: Steps that boost the residuals by less than this are stable, so a stall there is the optimum.
    stable_boost: float = 2.5
    #: So is one where the full boost would move the filling by less than this share of the misfit.
    settled_filling: float = 0.1

    # Starts

    #: Least-squares sweeps that tell a promising start from a poor one, and that rank structures.
    first_sweeps: int = 20
    structure_sweeps: int = 6
    #: Sweeps for non-negative starts, which converge more slowly, and for the user's own start.
    nonnegative_sweeps: int = 25
    given_sweeps: int = 30
    #: Sweeps for ``init="svd"`` and ``"random"``, which have no rivals.
    unguided_sweeps: int = 100
    #: Sweeps of the bare CP kernel for each of those. It has no Gauss-Newton steps, but is cheap.
    bare_sweeps: int = 3
    #: Sweeps that adapt a fit to a new compression.
    adapting_sweeps: int = 2
    #: Each heat of a race halves the field, so it can afford to run this much longer.
    race_growth: float = 1.5
    #: Nats at which least squares stops. The variational sweeps that follow move the fit by more.
    polish_tolerance: float = 0.5
    #: Core entries that random starts, and exchanges, may cover in all: a tenth of a second.
    start_budget: int = 2**17
    least_random_starts: int = 2
    most_random_starts: int = 8
    #: CP's starts are polished as a batch, and so can be this many times more.
    batch_growth: int = 2
    nonnegative_starts: int = 4
    #: Random starts on the data themselves, and how many that only match the best end them.
    #: As many batches are fitted outwards from, since one may not show every component.
    restarts: int = 6
    agreeing_starts: int = 2
    #: Columns beyond a given structure, where its starts disagree about the holes.
    spare_columns: int = 3
    #: A structure with more parameters than this for each entry can hide in the noise estimate.
    crowded: float = 0.25
    #: Sweeps of starts that learn their own weights. More would lead all to the same outliers.
    weighted_start_sweeps: int = 3
    #: Pairs of blocks that are split afresh: in all, and among as many blocks; and for one fit.
    most_exchanges: int = 12
    exchanges_per_fit: int = 6
    #: Nats that an exchange must gain to be another optimum, not just further convergence.
    exchange_gain: float = 2.0
    #: A fit leaves only noise if its residual is within this factor of the expected one, plus this
    #: many standard deviations. The noise variance is itself estimated.
    noise_factor: float = 1.1
    noise_deviations: float = 4.0
    #: How much more a compression may leave if its holes were filled without a fit.
    rough_factor: float = 3.0
    #: Nats for each degree of freedom, when least-squares fits of different structures are ranked:
    #: about half the log of a parameter's signal-to-noise ratio, plus a half.
    freedom_cost: float = 2.5
    #: That ranking is rough, so this many structures go on, if within these nats of the best; or
    #: within these for each entry, when even the best leaves more than noise.
    finalists: int = 3
    finalist_gap: float = 100.0
    finalist_gap_per_entry: float = 0.02

    #: Nats for each entry by which CP must trail one block at the start, for it to be left out.
    hopeless_gap_per_entry: float = 0.25
    #: One block is left out if it trails by this share of that, since its estimate is the surer.
    hopeless_share: float = 0.2

    # Demixing a short mode

    #: Its most directions, the random starts beside the plain one, and the turns of each.
    most_demixed: int = 12
    demixing_starts: int = 2
    demixing_turns: int = 20

    # Algebraic splitting

    #: Multiplications in one application of the splitting map, beyond which it is not worth it.
    largest_commutant: int = 2**23
    #: Unknowns up to which that map is quicker as a matrix, and power iterations beyond that.
    dense_commutant: int = 400
    commutant_iterations: int = 12
    #: The most blocks that a split looks for, and further matrices that show the jump after them.
    most_split_blocks: int = 20
    spare_matrices: int = 4
    #: Pairs of modes to split by, numbers of blocks to try for each, and splits to polish in all.
    mode_pairs: int = 4
    counts_per_pair: int = 2
    most_splits: int = 6
    #: Random members of the space. One may have eigenvalues of two blocks too close to tell apart.
    split_tries: int = 5
    #: The length of the eigenvalue features beside those of the subspaces, which have length one.
    eigenvalue_weight: float = 0.5

    # Moves

    #: Proposals of each kind that are tried. Their estimated gains rank them well.
    proposals_per_kind: int = 3
    #: Pairs of blocks, the most overlapping first, that are looked at for a merge.
    merge_pairs: int = 15
    #: The most blocks in a group that is grown from an overlapping pair.
    largest_group: int = 10
    #: A group's unit columns span a direction if they put this much energy into it.
    shared_energy: float = 0.05
    #: Blocks share a vector in a mode if theirs have at least this cosine.
    shared_cosine: float = 0.9
    #: Directions are cut below these multiples of the strongest noise: in a start, when pruning, in
    #: the parts of a split, whose noise the split has amplified, and in a merge, leniently first.
    start_margin: float = 1.3
    pruning_margin: float = 1.5
    split_margin: float = 4.0
    merge_margins: tuple[float, ...] = (2.0, 20.0)
    #: A new block, and a new column, are proposed above these multiples of the strongest noise.
    block_margin: float = 0.9
    column_margin: float = 1.1
    #: Estimates ignore how the other parts adapt. So a pruning is tried if it loses up to this many
    #: times what it saves, a merge if it loses up to this share of its cost, and a split counts
    #: this share of its misfit.
    pruning_leniency: float = 1.3
    merge_leniency: float = 0.1
    split_misfit_share: float = 0.25
    #: A winner is tried as equal blocks of about these sides, if it has at most so many columns
    #: and core elements. Beyond, each such search takes as long as the whole first one.
    regrouped_sides: tuple[int, ...] = (2, 3, 4, 6)
    regrouped_columns: int = 14
    unseen_directions: int = 1
    regrouped_elements: int = 800
    #: In data of a sharp rank, only if its blocks' subspaces have this mean squared cosine.
    alike_subspaces: float = 0.6
    #: A block's directions are examined if one may be worth less than this many times its cost.
    examined_below: float = 2.0
    #: Power iterations for the best rank-one term of a residual.
    rank_one_iterations: int = 8
    #: Keeps leverages finite where blocks repeat each other, in noise variances.
    leverage_ridge: float = 1e-3


SETTINGS = Settings()
