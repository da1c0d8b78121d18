"""Every cost model, budget and tolerance, each with its reason.

Choices rest on rough counts of operations, never on a clock, the number of cores or where the rows
are kept. So the same rows give the same answer on any machine, in memory or on Dask workers.
The exceptions are random: each Dask partition deals its own folds if the rows are very many, and
shuffles its own rows in the test of a selection.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

# --- Memory, in table cells unless a unit is named

TILE_CELLS = 45_000  # the tables of a loss stay in the processor's cache
BLOCK_CELLS = 600_000  # enough work to pay for handing a block to a thread
SCRATCH_CELLS = 2e6  # a dense temporary, made for a few rows at a time
HESSIAN_CELLS = 5e7  # second derivatives that are held at once: 400 MB
LBFGS_CELLS = 4e6  # past steps, of which 5 to 20 are kept
SAVED_COVARIANCE = 2e9  # bytes of work space that saving without the rows may spend on errors
SAVED_PATH_COVARIANCE = 2e7  # and on those of each candidate on a path, which has hundreds
DASK_FAN_IN = 16  # sums that one task adds, so that no worker holds them all
DASK_LOCAL_SHARE = 1 / 8  # of the memory; without a cluster, rows that are held cannot spill

# --- Precision

ROUNDING = 1e-14  # the relative error of a sum of losses; smaller changes cannot be trusted
GRAM_LIMIT = 1e-7  # a smaller ratio of eigenvalues leaves a Gram matrix too few digits
COLLINEAR = 1e-10  # along a direction this short, relative to its columns, a fit keeps six digits
VARIANCE_INFLATION = 2e4  # shares rounded to three decimals exceed it; mere correlation does not
NEGLIGIBLE = 1e-11  # a component this small beside the first changes no fitted value

# --- When to stop. A tolerance is the predicted further decrease, as a share of the objective.

PERFECT_FIT = 1e-4  # of the null deviance; below it, the objective is no yardstick for a tolerance
STALLED_TOL = 1e-11  # accepted where rounding stops progress short of a tighter tolerance
NEWTON_TOL, NULL_TOL = 1e-18, 1e-20  # Newton doubles its digits, so the last ones cost one step
SCOUT_TOL = 1e-7  # enough to tell local optima apart; only the best start goes further
ROUGH_TOL, ROUGH_ITER = 1e-6, 30  # for a fit that only starts another, or decides its rank
ABOVE_TOL = 1e-5  # the fit of one rank more is only taken apart for starts
TISP_TOL = 1e-13  # the paper's iteration converges linearly, and reaches no tighter one
TISP_EXTRA_TOL = 1e-12  # and its extra parameters, which wait on it, a little less
NEWTON_ITER = 200  # ten times what a finite optimum takes
MAXITER = 3000  # well-posed fits take 5 to 50 steps, and barely finite ones hundreds
TISP_ITER = 20_000  # seconds on small data, where the iteration is of use
TISP_PATIENCE = 3000  # with no optimum to reach, this many steps reproduce the paper's table
STAGE_ITER = 100  # between two tests of whether a fit is running off to infinity
PROXIMAL_ITER = 150  # between two proximal steps, which alone can change the rank
EXTRA_ROUNDS, EXTRA_ITER = 100, 60  # for extra parameters, which usually need five of each
EXTRA_REACH = 3.0  # of one step in them: a factor of 20, beyond which Newton's model says nothing
EXTRA_SHORT = 0.05  # a step in them and in eta that leaves about a thousandth of what it gains
DRAFT_TOL = 1e-3  # their first values are the null model's, and a fit at those is further off
DRAFT_SHARE, DRAFT_ROUNDS = 1e-4, 5  # of a round's gain, below the next one's; until they creep
EXTRA_KNEE = 0.05  # odds or alphas below this are stepped in linearly, so that 0 can be reached
INNER_ITER, COOLING = 3, 0.7  # steps at each stage of a reduction, and the share of the rank kept


def tolerance(cells: int, share: int) -> float:
    """Return the default: 1e-16 where steps cost next to nothing, and 1e-11 on large tables."""
    return min(max((cells / 1e3) ** 2.7, 1), 1e5) * 1e-16 * share


# --- Optima at infinity

ANCHOR = 1e-7  # the ridge per weight on an intercept; a response of zeros gets a mean near 1e-6
RESCUE_RIDGE = (
    1e-3  # finite, and on the paper's digits it classifies about as well as early stopping
)
TAIL_FLOOR = 1e-8  # the least gradient of a boundary cell in the test: well above rounding
EXTRA_FLAT = 1e-6  # a smaller gain per squared step of eta is that of a fit on its way to infinity
EXTRA_SINGULAR = 1e-11  # a curvature this small beside the null half deviance is all but rounding
EXTRA_ABSURD = 200.0  # root mean square of a linear predictor: odds of 1e87 in a typical row
EXTRA_MOVEMENT = 1e-4  # of the null half deviance: squared steps that are smaller are rounding
PROGRAMMABLE_CELLS = 10_000  # of a design whose linear program takes milliseconds

# --- Budgets, in the nanoseconds of `Costs`

SEPARATION_BUDGET = 6e10  # beyond a minute, the shared factor is left out of the test
CONFIRMATION_BUDGET = 1e9  # per Newton step of the full-rank fit that confirms a separation
SPECTRUM_BUDGET, SPECTRUM_ROWS = 1.5e10, 4000  # a quarter of a minute, for degrees of freedom
LARGEST_ROTATION = 6000  # an eigendecomposition of a higher order takes minutes and gigabytes
LARGEST_JOINT_BLOCK = 300  # of the classes' curvature, which then costs more than it saves
MOST_STARTS = 12  # a tenth of a second on a small table, where `n_starts` can ask for more

# --- Inference

NULL_SPACE_BUDGET = 2e9  # beyond it, what missing cells hide is sought response by response
SUMMARY_BUDGET = 1e12  # multiplications, about a minute, for the standard errors in a summary
LARGEST_SANDWICH = 1500  # a larger one at full rank is formed response by response
MIXTURES = 2  # one random null vector may be all but orthogonal to a contrast, and two are not
NULL_ROUNDING, ESTIMABLE = 1e-7, 1e-6  # a null vector's noise in single precision, and above it
UNSEEN = 1e-11  # a smaller share of a direction's information is rounding
TIED = 1e-4  # between closer singular values, P'' is more accurate than a quotient of P'
MOST_DF_PER_PAIR = 10.0  # the divergence has a pole where a concave penalty is about to jump
REFITTED_COMPONENTS = 30  # refitting costs the square of the count, and then changes little
PROFILE_TOL, PROFILE_ITER = 1e-3, 30  # in standard errors; the secant method takes about four steps
REFIT_TOL, REFIT_ITER = 1e-10, 40  # more digits than a table of explained deviance shows
BOOTSTRAP_TOL, BOOTSTRAP_BATCH = 1e-9, 10  # far below sampling error; replicates that pay a task
ROWS_PER_TERM = 2  # with fewer, the 63% of the rows in a replicate leave the rest to a penalty
LOST_SHARE = 0.1  # of a component's squares; losing less moves its singular value by under 5%
LISTED_COLUMNS = 5  # that replicates lose; a longer list hides which term they belong to
PLOTTED_ROWS, PLOTTED_CELLS = 20_000, 200_000  # more copies of weighted rows would look the same

# --- When a fit gets a note

NOTE_LEVEL = 1e-3  # a p-value; a true model should hardly ever be doubted
OVERDISPERSED = 1.5  # Pearson's ratio at which standard errors are a fifth too small
POOLING_RATIO = 3.0  # of dispersions, up to which a test that pools them keeps about its level
MISLEADING_RATIO = 4.0  # equal weights then waste (4 - 1)²/16 a parameter, where AIC charges 2
LEAST_VARIANCE_DF = 5  # with fewer, a true ratio of 100 between variances can pass for chance
SAME_OPTIMUM = 1e-4  # starts are stopped early, and agree no better


def covariance_cost(n: float, m: int, shared: int, s: int, joint: bool) -> tuple[float, float]:
    """Return bytes and multiplications, for `shared` parameters and s for each response."""
    order = shared + m * s
    size = order**2 if joint else shared * order + m * s * s
    return 64.0 * size, size * (n + (5 * order if joint else 5 * shared + s))


def keeps_joint_rows(rows: int, size: int) -> bool:
    """Woodbury's identity pays below half as many rows as coefficients, unless these are few."""
    return size > LARGEST_JOINT_BLOCK / 3 and 2 * rows < size


@dataclass(frozen=True)
class Costs:
    """Rough nanoseconds for n rows, p predictors, m responses and k unpenalized columns.

    X has `stored` cells, and a rotation diagonalizes a matrix of the given `order`. A basis has q
    columns, which are held in place of X if `narrowed`. `joint` responses share their curvature.
    """

    n: int
    p: int
    m: int
    k: int
    stored: int
    order: int
    joint: bool
    q: int = 0
    narrowed: bool = False

    def among(self, p: int) -> Costs:
        """The costs for some of the predictors."""
        order = min(self.order, p) if self.order else p
        return replace(self, p=p, stored=self.stored * p // max(self.p, 1), order=order)

    def evaluation(self, rank: int) -> float:
        """One value and gradient."""
        dense = self.narrowed or self.stored == self.n * self.p
        cells = self.n * self.q if self.narrowed else self.stored
        design = cells * (1 + rank / 10 if dense else 2.0 + rank)
        return 1e5 + design + self.n * self.m * (8 + rank / 6)

    @property
    def rotation(self) -> float:
        if not 0 < self.order <= LARGEST_ROTATION:
            return math.inf if self.order else 0.0
        per_cell = self.order / 40 if self.stored == self.n * self.p else 3 * self.stored / self.n
        return self.stored * per_cell + 0.2 * self.order**3

    def _joint_order(self, width: int) -> int:
        """The order of the matrix that is inverted for the classes, with `width` columns each."""
        size = self.m * width * self.joint
        return self.n if keeps_joint_rows(self.n, size) else size

    @property
    def newton(self) -> float:
        """One Newton step at full rank; infinite where its blocks would not fit."""
        size = self.k + self.q
        order = self._joint_order(size)
        cells = self.m * size * max(size, order)
        return cells * (self.n + max(size, order)) / 30 if cells <= HESSIAN_CELLS else math.inf

    def information(self, rank: int) -> float:
        """Forming and factoring the information; infinite where it would not fit."""
        n, q, a, b = self.n, self.q, self.q * rank, self.m * (self.k + rank)
        order = self._joint_order(self.k + rank)
        if max(a, order) > 4000 or max(a, order) * b > 6e7:
            return math.inf
        forming = n * (q * q * (rank * rank + rank + 2) / 2 + q * b + b * (a * self.joint + order))
        return 3e5 + (forming + a * a * (b + a / 3) + order**3) / 12 + n * b

    def rotation_steps(self, rank: int) -> float:
        """The rotation's cost in evaluations, or 0 below a tenth of a second."""
        return self.rotation / self.evaluation(rank) if self.rotation > 1e8 else 0.0

    def rotation_pays(self, rank: int, fits: int) -> bool:
        """A rotation saves each fit about ten steps."""
        return self.rotation_steps(rank) <= 10 * fits

    def rotation_affordable(self, rank: int) -> bool:
        """To find what is collinear, it may take a fifth of a second, or as long as a slow fit."""
        return self.rotation <= max(2e8, 200 * self.evaluation(rank))

    def unrotated_steps(self, rank: int) -> int:
        """Well-conditioned data need no rotation. Others get it once they have paid for it."""
        return int(max(self.rotation_steps(rank), 40))

    def preconditioner_steps(self, rank: int) -> tuple[float, float, float]:
        """In evaluations: the responses' blocks, a weighted Gram matrix, and the information."""
        width, step = self.k + rank, self.evaluation(rank)
        gram = self.n * self.q**2 / 20 + 0.4 * self.q**3 if self.narrowed else 2 * self.rotation
        blocks = self.m * width**2 * (self.n / 12 + width / 2) + self.q * rank**3 / 6
        return blocks / step, gram / step, self.information(rank) / step

    def steps_before_newton(self, rough: bool) -> int:
        """At full rank, L-BFGS first spends what five Newton steps cost, unless that is little."""
        ratio, little = self.newton / self.evaluation(self.m), 3e6 if rough else 5e7
        return int(min(5000, 20 + 5 * ratio)) if ratio > 3 and self.newton > little else 0

    def starts(self, rank: int, share: int, warm: bool) -> int:
        """As many fresh starts as cost 1.5 ms a step together, and three while steps are cheap."""
        cost = self.evaluation(rank) * max(1, share / 10)
        return int(max(1.5e6 / cost, 3 if cost < 2e6 else not warm))

    def holds_folds(self, count: int) -> bool:
        """Whether so many training sets, each with its rotation, stay in memory together."""
        cells = self.stored + self.n * self.m + 2 * self.p * min(self.order, LARGEST_ROTATION)
        return count * cells <= HELD_FOLD_CELLS

    def tests_near_separation(self, steps: int) -> bool:
        """Going nearly to infinity takes many steps, so quick fits to large data skip that test."""
        return steps > 25 or self.newton < 3e6


# --- Tuning

PATH_STEPS = -4, -2, 0, 2  # a path's default ridges, in half decades from the typical curvature
PATH_LAMS = 50  # enough for a smooth plot of a path
FIRST_RANKS, FIRST_LAMS = 8, 20  # at a given ridge a search starts short, and grows as it gains
FIRST_STEP = 1  # in half decades above the typical curvature: large enough for a quick cold start
SHRUNK_STEP = -1  # its place under a penalty that shrinks, and so leaves the ridge less to do
CONVEX_FOLD_TOL = 1e-6  # with one optimum, a fold's score is then within 1% of a standard error
HOPELESS_STEP = 3  # a ridge of 30 typical curvatures leaves a fit next to nothing to gain
PROBE, PROBE_STRIDE = -4, 4  # in half decades: how far down to look for any gain, and how quickly
SEARCH_FITS, SEARCH_ROUNDS = 40, 80  # the fits that share a budget, and more rounds than any takes
COSTLY_GRADIENT = 2.5e6  # nanoseconds; beyond it, even a grid that is given is fitted roughly
MATERIAL_GAIN = 0.02  # of a standard error; a grid is not extended for less
LEVEL = 0.5  # standard errors; a score that is worse by less may be so by chance
RIVAL = 3.0  # standard errors; no change of ridge makes up more for a lower rank
NARROW_GAP = 0.4  # of a rank; no material dip fits between two level scores so close
KEPT_STARTS = 3  # the best fits of each fold, beside its latest; the next point lies beside one
HELD_FOLD_CELLS = 5e7  # 400 MB of training rows and rotations; larger folds are cut out each time
STRONGER_ANCHOR, ANCHORED_DRIFT = 100, 0.1  # that moves a predictor it holds by 0.3 to 10
SPORADIC_ROWS = 2.05  # (Σy)²/Σy², which is 2 for two equal rows; with one held out, one is left
INSIDE, INSIDE_ITER = 0.99, 20  # of the way to a domain's edge: a mean 100 times off, to 4 digits
LEAST_RESIDUAL = 1e-8  # one minus a row's leverage, below which the difference is rounding
TIED_SCORES = 1e-10  # scores this close, relative to their size, differ by rounding alone
SATURATED = 1e-3  # of the null deviance; a fit that leaves less ends a path
LAM_SPAN = 1e-10  # of the first lam; a search that has not ended by then gains nothing further
LAM_HALVINGS, LAM_ITER = 14, 300  # four decades span any useful path, and rough fits find its ends
PCV_ITER = 15  # from a warm start Newton needs about five steps; one that needs more is running off
PCV_TOL, PCV_RESCUE_TOL = 1e-15, 1e-12  # the last digits cost one step, but many under separation
SHUFFLED_COPIES = 2_000_000  # dealing this many one by one takes a third of a second and 100 MB
SENT_ROWS = 500_000  # a fold of this many Dask rows is 4 MB, and can travel with each pass


def fold_tolerance(cells: int) -> float:
    """A fold's fit is only scored, so on large data it can stop well before the last digit."""
    return min(max(1e-5 * (cells / 5e5) ** 2.8, 1e-14), 1e-5)


def search_tolerances(slopes: float, observations: float) -> tuple[float, float]:
    """Where a default search stops its fits, and their rounds with the extra parameters.

    The objective is about half the observations, so each slope is then within 3% of a standard
    error. With few slopes the further digits of a fit are cheap, but more rounds never are.
    """
    enough = min(1e-3 * slopes / observations, 3e-4)
    return max(enough * min(slopes / 1500, 1) ** 3, 1e-14), enough


def pcv_tolerance(tol: float | None) -> float:
    """Newton's method doubles its digits, so loadings cost little more than their features."""
    return max(PCV_TOL, (tol or 0.0) ** 1.5)


def generous(most: int) -> int:
    """The rank at which the ridge is found. Full rank is convex, and so worth a few more."""
    return most if most <= 48 else 32


def material_gain(error: float, gain: float) -> float:
    """Rows differ more than candidates do, so a small gain over the null is a finer yardstick."""
    return MATERIAL_GAIN * min(error, abs(gain) / 4)


def ridge_steps(refits: bool, p: int, n: float) -> tuple[int, int, bool]:
    """The ends, in half decades, and whether the data are tall enough to do without a ridge.

    If they are not, small ridges are slow, and PCV's charge falls short of their optimism.
    """
    tall = 10 * p <= n
    return -12 if refits or tall else -4, 8, tall


# --- Selection of terms

SELECTION_TOL = 1e-7  # tells subsets apart; only the one that is kept is fitted further
TIED_TERMS = 1e-10  # of the null deviance; gains this close differ by rounding, as a copy's does
PIVOT_FLOOR = 1e-8  # of a column's squares: a collinear one can be swept, and half the digits stay
SPANNED = 1e-7  # of its squares; a column left with so little has the floors of those that span it
SWEPT_COLUMNS = 400  # with more in a fit, sweeping one term at a time costs more than the fits
SWAP_PAIRS, SWAP_ENTRANTS = 400, 8  # pairs priced in 0.1 ms, and the fewest terms offered a place
ESCAPES, ESCAPED_POOL = 8, 150  # forced swaps, in a pool whose sweeps take microseconds
THRESHOLD_STEPS = 1.0, 0.3, 0.1  # the first suits orthogonal columns, and overshoots on others
FIRST_TERMS, FEW_COMPONENTS = (1, 4, 16), 2  # a walk starts from the best, at this or at full rank
SELECTION_STEP = -1  # in half decades: a ridge that takes a quarter off a lone column's slopes
SELECTION_PROBE = 1e-2  # of the shortest column's curvature; a smaller ridge is as good as none
SELECTION_STEPS = -12, 8  # the ends of the ridge's walk: as for any search that has rows to spare
DENSE_RIDGE = 1.0  # in typical curvatures: near the best where many weak terms matter
WALK_TOL = 1e-5  # moves a held-out score by far less than one swap of terms does
SELECTION_MARGIN = 2.0  # standard errors by which the best of many selections must beat the null
CHANCE_LEVEL, CHANCE_PERMUTATIONS = 0.05, 399  # how often noise may pass; p-values of 1 in 400
CHANCE_BATCH = 50  # permutations in a pass; noise is mostly known for it after the first
CHANCE_CUT = 2.5  # geometric means of the rows' residuals; it cuts the top fifth of normal ones
CHANCE_RIDGE = 0.3  # as a search's first: a species seen once must not decide the largest score
CHANCE_COPIES = 50_000  # more copies of weighted rows are shuffled in proportion, which is stricter
DECISIVE = 12.0  # twice the log of a likelihood ratio of 400, which needs no permutations


def entrants(held: int, count: int) -> int:
    """The terms that join a pool: twice those wanted, and enough that small designs join whole."""
    return max(40, 2 * (count - held), held // 2)


def exact_swaps(m: int) -> int:
    """As many eigenvalue problems of order m as take a third of a millisecond, and at least two."""
    return max(int(3e5 / (2e3 + 60 * m * m)), 2)


def overshoot(count: int, rows: float) -> int:
    """The count to cool down from. Beyond half the rows per term, a fit ranks terms by noise."""
    return max(count, min(2 * count + 10, int(rows / 2)))


def stages(held: int, count: int, exact: bool, slowly: bool) -> list[int]:
    """Counts that double or cool. An exact model needs only a fresh pool, and so fewer stages.

    A term can matter only beside another, and enters no pool before that one is in. Growing
    `slowly` screens again after each term, and from eight on after each quarter more.
    """
    found, first, factor = [held], *((1, 1.25) if slowly else (32, 4.0) if exact else (4, 2.0))
    while found[-1] < count:
        found.append(min(count, max(first, found[-1] + 1, int(factor * found[-1]))))
    while found[-1] > count:
        found.append(count if exact else max(count, int(COOLING * found[-1])))
    return found[1:]


def swap_effort(cells: float, thorough: bool) -> tuple[int, int]:
    """Rounds, and the fits that may fail in one. In a fold, later rounds change no score."""
    return (50, int(min(max(3e5 / cells, 3), 12))) if thorough else (3, 1)


# --- Permutation tests. Most constants bear on power alone, and those of the sandwich on the level
# too. They were chosen on the simulations and real tables of benchmarks/significance.py.

PRIOR_ROWS = 0.5  # a null fit's ridge, in rows' worth of information: enough to keep it finite
PRIOR_CELLS = 30.0  # the weight of the pooled dispersion; 30 counts alone give a poor one
QUASI_TOL, QUASI_ITER = 1e-3, 60  # in chi-square units per response; one Newton step follows
VARIANCE_ITER = 10  # steps in which the dispersions move too; they only weigh the cells
AXIS_TOL, AXIS_ITER = 1e-2, 20  # for the features of a null rank; what is left is projected out
LOG_SHARE = 0.05  # of the mean, added before a logarithm; less lets the smallest amounts dominate
LOG_COUNTS = 1.0  # added too, so that a count of 2 says clearly more than a count of 1
ROWS_PER_CURVE = 40  # a bias grows with the rows, and so does the room to take it out
SATURATION = 4.0  # the most information that a cell is weighed by: an error of 0.5 on a log scale
STANDS_OUT = 2.2  # times the median singular value; independent noise stays below it
EVEN_POWER = 0.15  # of the information, in the even weights; at 0 one cell counts as a response
UNEVEN_LEVEL = 0.05  # a false alarm costs a few points of power, and a missed one the level
LEAST_KEPT = 0.15  # a row that keeps less of its noise in its residual hardly shows its variance
LOPSIDED = 2.0  # times a normal column's kurtosis: a product's, or a level with 1 row in 8
UNEQUAL_EFFORT = 0.2  # a spread of logs, as of 1.5 to 1; at 2 to 1, false picks had doubled
MOST_ALIKE = 0.9  # a group's correlation; at 1 a column that sums to 0 in each has no variance
ROUGH_ROWS = 12  # a sandwich needs so many rows a column; a small table may have 1 in so many
ONE_ROW = 0.35  # of the tested squares; with 0.4, noise in that row gave false picks in 1 run of 3
EXACT_FIT = 1e-6  # of a response's squares; the null fit's tolerance leaves less
NOTHING_LEFT = 1e-12  # of a sum of squares; a difference of two such sums is no more exact
CLOSE_FIT = 0.4  # a leverage just below that of a cell with two rows, which a fit follows closely
LOW_FLOOR, FEW_REPEATS = 0.01, 5  # a least p-value that matters, seen more often than by chance
ARRANGEMENTS = 200  # within a factor's levels; with mirror images, p can then reach LOW_FLOOR
SECOND_BEHIND = 0.3  # standard deviations; where the second statistic is useless it costs a point
IDLE_AXES, IDLE_PVALUE = 4, 0.2  # axes get ever weaker, so after so many above that none matters
FITTED_STRATA = 60  # a null fit's cost grows with their square
EXACT_INFORMATION = 3e7  # multiplications for a permutation; beyond, the pooled weights serve
PERMUTED_CELLS = 2e5  # a batch of permutations stays in the processor's cache
ALIASED = 1e-7  # the length that is left of a column which others determine in single precision
TIE = 1e-7  # statistics this close are equal but for rounding, and count against the term

# --- Conditions of the large-sample tests. A test holds if its 5% is at most 10%.

LEVEL_SHIFT = 0.25  # standard deviations; 0.36 makes 5% into 10%, and faults come together
CLEARLY = 3.0  # standard errors, so that sound data gets a warning about once in a hundred fits
LARGE_COUNT = 5.0  # the usual bound, above which a count is as good as continuous
SMALL_COUNTS = 0.25  # Bartlett's correction for the logit is about this × parameters / events
SUMMED_CORRELATION = 0.15  # of squares; two responses correlated 0.4 inflate a variance by 40%
CORRELATED_RESPONSES = 300  # so many are sample enough, and the cost grows with their square
ABOVE_NOISE = 4.0  # in deviance; weaker components had Wald tests above 10% in simulations
CLEAR_SCALE = 1.5  # the scale of 30 Poisson rows stays below it 19 times in 20
CLUSTER_LOSS = 9.0  # with it a test of one coefficient needs the customary 30 clusters
SANDWICH_LOSS = 0.6, 2.6  # per df and in all; shuffled real predictors passed 10% on fewer rows
SANDWICH_TAILS = 1.5  # added to that where residuals have heavy tails, which are mostly skewed too
TAIL_SHIFT = 0.55  # standard deviations per unit of a coefficient's kurtosis, on the same shuffles
TAIL_CAP = 2.0  # that kurtosis levels off here, since rarer outliers leave the 5% point alone
TAIL_ALONE = 0.25  # of that shift, for one coefficient; kurtosis hardly moves its 5% point
LEAST_SHOWN = 0.01  # of its variance; a row that the fit leaves less of shows mostly rounding
LEVERAGE_BUDGET = 1e10  # multiplications, about a second, for a summary that shows no tests


# --- The variational fit. Changes of its bound are in nats.

VB_TOL = 5e-4  # per coefficient and iteration: a step of 0.03 posterior standard deviations
VB_LEAST_SIZE = 200  # added to their count, since a tenth of a nat matters to no fit however small
VB_NULL_TOL, VB_NULL_ITER = 0.05, 50  # per response; the null model only starts the fit
VB_MAXITER = 500  # most fits take 5 to 20 iterations, and one on the edge of a domain over 100
VB_HALVINGS = 20  # a step of a millionth that still lowers the bound has met rounding
VB_STEP = 1.5  # root mean square change of a linear predictor over which Newton's model holds
VB_EDGE_START = 0.2  # the size of a new component under a link with an edge, in its unit
VB_RESCALINGS, VB_RESCALING_TOL = 4, 0.1  # refits of overdispersed counts; a change of log scales
VB_CROWDED = 0.1  # degrees of freedom per row, from which a component can fit correlated noise
VB_CHANCE = 0.01  # a larger p-value is doubted; it is too small, since the loadings were chosen
VB_SURE = 0.25  # the relative error of a mean that the ceiling must not hold down in silence
VB_MEMORY = 3  # iterations that are extrapolated from; more gain nothing on real tables
VB_DRIFT, VB_STRIDE = 0.9, 3.0  # a step that keeps this share of the last is repeated that often
VB_FIRST_RANK = 10  # components to start with, at a cost of their square; more come if they pay
VB_NOISE_EDGE = 1.02  # times the score that noise reaches; no lower one pays for a component
VB_COMPONENT_COST = 2.0  # the log prior odds against one more component; noise gains less
VB_FACTOR_COST = 3.0  # the same for a latent factor, which has more learned priors to gain by
VB_BENEFIT_OF_DOUBT = 6.0  # the lead over a factor that as many useless predictors as rows can get
VB_RECOVERABLE = 50.0  # the most that further iterations win back after a useless one is dropped
VB_HOPELESS = 3.0  # times the last gain; the gains that follow fall too fast to add up to more
VB_COLLAPSED = 0.05  # a component whose posterior is this near its prior never comes back
VB_JOINT = 200  # entries of the shared factor that get a joint covariance in every pass
VB_JOINT_POSTERIOR = 600  # and once at the end, when the results have to keep it: 3 MB
VB_POSTERIOR_CELLS = 2e7  # covariances of the responses' coefficients with those entries
VB_HELD_CELLS = 2.5e7  # a rotated design that is formed once, and not in every pass
VB_SPARSE_COLUMNS = 300  # more sparse columns are not rotated, if their dense form cannot be held
VB_SPARE_FACTORS, VB_SPARE_ITER = 3, 3  # tried beside those asked for; residuals rank factors badly
VB_SAMPLED_ROWS = 2000  # whose residuals start the latent factors; more would start them the same
VB_SCORE_TOL, VB_SCORE_ITER = 1e-6, 100  # a row's scores are found to 0.001 standard deviations
VB_CEILING = 10.0  # a predicted mean is at most this many times the response's largest value


# --- When a finite optimum is degenerate. The limits come from fits of real species tables.

FAR_DEVIATION = 5.0  # of a linear predictor: its means then span nine orders of magnitude
RUNAWAY_BLUR = 2.5  # the standard error of that deviation; sound fits of strong effects stay near 1
CARRIER_SHARE, CARRIER_BLUR = 0.75, 1.2  # less will do for a response with most of a component
CARRIER_AMONG = 6  # among fewer responses, one of them often has most of a component
FEW_ROWS, FEW_ROWS_SHARE = 2.5, 0.1  # effective rows of a feature; a normal one has a third of all
