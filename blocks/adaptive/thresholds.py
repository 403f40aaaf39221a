"""Every threshold of the `Optimizer`, with its reason. None has a unit.

Lengths are shares of an input's scale. A channel's size is how much it changes over one scale.
"""

# Shared.
TINY = 1e-100  # keeps a ratio finite when what it divides by is exactly zero
MISSING = 1e40  # a reading this large is none, and an optional input this large is not given
HUGE = 1e150  # a variance beyond this starts its channel afresh, well before squares overflow
RUNAWAY = 1e30  # no unit makes an input this large

# How large the model may be.
FULL_HESSIAN = 10  # inputs up to which the Hessian is always full
FULL_BUDGET = 400_000  # covariance entries up to which it is full beyond that: about 1 ms
DENSE_BUDGET = 4_000_000  # entries up to which each covariance is a full matrix: about 10 ms
MOST_CELLS = 32  # local models along the context
CELL_BUDGET = 8_000_000  # entries of all the cells' covariances: 64 MB

# What is believed before the first probe, in sizes.
SLOPE_PRIOR = 3.0  # the size comes from one probe, and may be too small by this much
CURVATURE_PRIOR = 3.0  # a slope changes by about itself within a third of the scale
ALIKE = 1.0  # of that variance again, common to all inputs: at a minimum all curve upward
COUPLING_PRIOR = 0.3  # of that variance, off the diagonal: a positive Hessian is smaller there
ROUGHNESS_PRIOR = 5.0  # likewise for the third derivative
NOISY_ROUGHNESS = 1.0  # the same under noise, where one that is too large would not be unlearnt
CLEAR_ANSWER = 1000.0  # variances of the noise: a first answer this large is as good as exact
CONTEXT_PRIOR = 10.0  # a disturbance may move a channel by far more than the inputs can
EARLY_SURPRISE = 2.5  # standard deviations, in the first probes, that show the prior was too narrow
NOISE_ALONE = 6.0  # variances of a first response that are put down to noise
NOISY_SIZE = 1.0  # of the noise's variance: what a response that is lost in it is taken to be
JACOBIAN_DOUBT = 0.3  # of each entry: a rough model is about this wrong
JACOBIAN_FLOOR = 0.03  # of a row's largest entry: a zero may not be one
JACOBIAN_CURVATURE = 0.3  # of that entry: whoever gives a Jacobian has a nearly linear plant
SIZE_RATE = 0.05  # per reading: the size follows the model's slopes
SIZE_LEAP = 4.0  # sizes: slopes that exceed it by more count as no larger
SIZE_CURVATURE = 0.1  # weight of the squared curvature in it, for where the slopes vanish

# The error of a quadratic model.
SLOPE_ERROR = 0.3  # share of the third derivative that a move leaves in the slopes
PROBE_ERROR = 0.1  # and that a probe leaves in its reading
LIKE_CURVATURE = 0.8  # a Hessian changes most where it is large, as in the BFGS update
ROUGHER = 0.3  # the roughness grows by this power of a squared error that is too large,
SMOOTHER = 0.2  # and falls at this rate while errors are small
RESTING_ROUGHNESS = 0.3  # sizes: where it goes while noise hides it,
RESTING_RATE = 0.01  # at this rate per reading
LOADING = 1e-14  # per term, on the covariance's diagonal: more than rounding takes away

# Surprises.
SURPRISE = 4.5  # standard deviations: noise gets there once in 150,000 readings
MODEL_SHARE = 0.3  # of the variance: with this much from the model, a surprise is the model's,
MODEL_MOST = 1e4  # unless its square is this many variances
MODEL_SURPRISE = 2.0  # squared deviations that such a surprise is brought down to
SHARED_BLAME = 1.5  # of what a squared error exceeds S by: the level's, if the model is blamed
PRIOR_READINGS = 6.0  # times n + 1: until then such an error is the prior's, and none the level's
AGREEMENT = 0.25  # two surprises within this share of each other confirm a jump
JUMP_WEIGHT = 100.0  # squared jumps added to the level's variance, so that the level takes it all
JUMP_SLOPE = 10.0  # squared jumps by which the slopes are then in doubt,
JUMP_SLOPE_MOST = 0.2  # up to this many sizes: a load that switches leaves sensitivities alone
SLOPE_CHANGE = 1.0  # sizes: the most by which they are in doubt if the probe itself surprises
STRIKE_DECAY = 0.9  # per reading: surprises count as repeated within about ten readings
REPEATED = 2.2  # strikes, so three close together, from which a surprise is a change of slope,
PLAUSIBLE = 10.0  # each within this many times what the probe itself could cause
LOST_TREND = 0.95  # per missing reading: a trend is not followed far unseen

# Noise.
FIRST_REPEATS = 6  # readings at x0 that measure the noise; two, if they are equal
SAME_INPUT = 0.02  # an actuator that reports its place may wobble by this much while it rests
NOISE_RATE = 0.01  # per reading: the estimate is then good to about 5%
NOISE_SHARE = 0.3  # of that rate: the least, for an error that is mostly the model's
NOISE_CLIP = 6.0  # squared deviations: one reading counts for no more
QUIET_RATE = 0.2  # errors over the last five readings or so,
QUIET = 0.02  # which halve the variance if they are below this share of it
DRIFT_AS_NOISE = 0.05  # of a squared error: drift that cannot be foreseen hides the probe too
CHECK_EVERY = 20  # readings, at least, between two checks that a channel is still exact
CHECK_LENGTH = 3  # readings that such a check takes, with the one that called for it
LOUDER = 9.0  # times the variance: repeats that differ by this much replace the estimate,
LOUDEST = 0.05  # up to this many sizes, since more is likelier a fault,
PATIENCE = 40  # unless it has lasted for this many readings
INAUDIBLE = 1e-9  # of a reading: less, as an iterative solver leaves, is not worth averaging
ROUNDING = 1e-14  # of a reading: what a few dozen operations in float64 leave
SIZE_ROUNDING = 1e-12  # likewise, of its size, for a reading near zero

# Drift. A bandwidth is per reading.
RAMPS = 11  # filters for a level with a wandering trend,
FASTEST_RAMP, RAMP_RATIO = 0.7, 2.3  # down to a bandwidth of 1 / 6,000
WALKS = 5  # filters for a level that is a random walk,
FASTEST_WALK, WALK_RATIO = 2.0, 3.0  # from twice the noise a reading to a fortieth
SWITCHING = 1e-5  # the least probability of each, so that it can take over within a few readings
FIRST_ODDS = 0.01  # of each against the slowest: a plant is taken to be still until it moves
DRIFTING = 0.001  # the bandwidth from which moves of x mostly answer the drift
BIG_JUMP = 8.0  # standard deviations: a larger jump says nothing about drift
SLIP_WEIGHT = 3.0  # successive moves err alike, so their errors add up faster than at random
FIRST_WANDER, LEAST_WANDER = 1e-6, 1e-9  # a slope's drift, over one probe's doubt in it
WANDER_MEMORY = 0.01  # the slowest rate, per n readings, at which its evidence is forgotten,
WANDER_HASTE = 0.3  # and the fastest
WANDER_DECAY = 0.4  # memories: how fast it falls without evidence
# Squared trends: a load that moves the level tilts the slopes too. It is divided by n^3, since with
# several inputs the doubt would outgrow what the probe can learn, and x would wander.
TILT = 6.0
LEAN_RATE = 0.05  # per reading: the probe's mean, which is known then to a sixth of its size
ALARMS = 3  # tests for a change of slope,
FASTEST_ALARM, ALARM_RATIO = 0.2, 4.0  # each over 4 times as many readings, from 5 n
ALARM = 4.3  # above the root of n. A false alarm throws the slopes away, so it is kept that rare
ALARM_CLIP = 2.0  # standard deviations: the few large errors at a ramp's start must not sound it
ALARM_DRIFT = 20.0  # squared memories: the drift that an alarm sets,
ALARM_GROWTH = 3.0  # or this many times the last, if that is more
ALARM_RESET = 0.7  # of its run that is kept, so that it sounds again only on new evidence
STALE_CURVATURE = 0.15  # of its square: what a curvature drifts while the slopes are learnt anew
BLINDEST = 5.0  # sizes: a probe whose doubt is larger must not make the slopes drift any faster

# The step.
DAMPING = 0.7  # a slope no larger than its doubt moves x by about one trust radius
FLATTEST = 1e-4  # of the slope, per radius: the least curvature, which bounds a linear step
CURVATURE_DOUBT = 4.0  # variances by which a constraint's curvature must stand clear of noise
STIFFENING = 2.0  # times the Hessian, across active limits, where it need not be positive
SHIFT_MARGIN = 1.3  # times the shift that first makes the Hessian positive
PENALTY = 1e6  # the dual step: so large that the step meets the model's limits
LARGEST_MULTIPLIER = 1e3  # in units of (slope of f) / (slope of g), against wind-up
RESTORING = 0.8  # of the radius that an exceeded limit may claim, which leaves f a say
PRICE_MARGIN = 1.5  # an exact penalty must be above the multiplier,
LEAST_PRICE = 0.3  # and above this, in the multiplier's units, for a limit that is not active yet
SAFE_MARGIN = 2.5  # standard deviations of the level that `safe` keeps clear
QUIET_DUAL_RATE, NOISY_DUAL_RATE = 0.8, 0.1  # how fast lam follows the step's multipliers

# Trust.
FIRST_RADIUS = 0.1  # long enough to measure curvature, short enough to undo
LARGEST_RADIUS = 0.25
LEAST_RADIUS = 1e-7  # the probe's least amplitude too: slopes keep five digits above rounding
SIGNIFICANT = 3.0  # standard deviations by which a change must exceed the noise to be believed
POOR, GOOD = 0.1, 0.6  # shares of the predicted gain, as usual in trust-region methods
REJECTED, DISAPPOINTED, WIDENED = 0.5, 0.7, 3.0  # the next radius, in lengths of the step
SHORTEST_BLAME = 0.3  # of the radius: a shorter step that fails counts as this long
BLAMELESS = 1e-3  # of the radius: a step this short says nothing about it
RELAXING = 1.05  # per reading: the radius returns while noise hides what steps gain
STRIDE_DECAY = 0.8  # per reading: how long a step's length is remembered

# Inputs that give no reading, or a wild one.
DROPOUT_RATE = 0.2  # weight of one more miss at a set point that is known to be good
DROPOUT_DECAY = 0.998  # per reading: one outage is forgotten in 80 readings, and two in 350
UNRELIABLE = 0.17  # with more dropouts than this, a miss says nothing about the input
FENCE_MEMORY = 0.8  # weight of the earlier failures' directions
FENCE_DECAY = 0.95  # per good reading while it is down: rare failures are chance
FENCE_EVIDENCE = 1.7  # length of their sum from which they agree: two in a row, nearly aligned
FENCE_LIFE, FENCE_GROWTH = 8.0, 2.2  # readings; and its exponent, per unit of further evidence
FENCE_HALVING = 1.1  # with more evidence than one failure gives, x returns by bisection
FENCE_GAP = 0.002  # from the farthest good input, so that x never settles on the very edge
LONGEST_FENCE = 2000.0  # readings: then it looks whether the obstacle is still there
FALLBACK_AFTER = 3  # unusable measurements in a row
DEAD_AFTER = 40  # misses in a row of one channel: longer than a dropout or a slow sensor lasts

# The probe.
LARGEST_AMPLITUDE = 0.05
BOLD = 4.0  # times that: what heavy noise may call for at the start, unless the user set a limit,
BOLD_READINGS = 8.0  # for so many times n + 1 readings. It then falls as the root of their number
QUIET_AMPLITUDE, NOISY_AMPLITUDE = 0.013, 0.04  # for the first n probes
STRIDE_AMPLITUDE = 0.013  # of the step, without noise: smaller probes see less curvature
LEAST_LEVEL = 0.46  # of the amplitude: two levels alone could not see the Hessian's diagonal
RMS_LEVEL = 0.75  # the root mean square of the levels
AMPLITUDE_RATE = 0.03  # per reading, over the root of n
IMBALANCE = 10.0  # a larger ratio of the two costs moves the amplitude no faster
LEAST_SHARE = 0.12  # of the amplitude that one frame would need: the probe never dies out
REFUTING = 0.1  # of the probe that f's first size would call for: it never falls below that,
LARGEST_REFUTING = 0.003  # or below this, whatever the model's curvature says
DOUBT_WEIGHT = 1.3  # the doubt lasts into the future, and the probe's cost does not
STRADDLE_COST = 0.02  # of a multiplier: what a probe that crosses a limit is charged
BOUND_COST = 0.3  # a probe at a bound goes inward half the time, by less than its amplitude
SOFTEST = 0.15  # of the slope: the curvature assumed where the model has none
EVEN_CURVATURE = 0.3  # of the mean curvature: the least that is assumed for any one input

# The context.
CONTEXT_SPAN = 4.0  # standard deviations of a context that count as one scale
CONTEXT_MEMORY = 20_000.0  # readings behind that deviation
CELL_RADIUS = 0.08  # of the scale: a context farther from every cell gets one of its own
NEIGHBOURS = 2.5  # cell radii: a model says little about a cell that is farther
OTHER_OPTIMUM = 0.2  # of the scale: set points farther apart are at different local optima
ADOPTION = 2.0  # standard deviations by which the other optimum must be better
RESCALE = 1.6  # the factor by which the scale must be off before it is changed
IDLE_CELL = 0.1  # of an even share of the readings: a cell with fewer may be given up
FIRST_CELL = 50  # readings before a second cell: until then the scale means little
WILDEST_CONTEXT = 3.0  # scales from its mean: a value counts as no farther

# An actuator that reports what it did.
UNMOVED = 0.05  # of the change that was asked for: less is no response
BLOCKED_AFTER = 3  # such samples in a row, in one direction
AT_WALL = 0.002  # a set point this near to where its actuator stopped can go no farther
NOTCH_GROWTH, NOTCH_DECAY = 1.5, 0.999  # per reading: the probe grows until the actuator responds

# A known cost.
DIFFERENCE = 1e-4  # the step of its differences: the curvature keeps about six digits

# The quadratic program.
RESOLVED = 1e-9  # of an input: a projection that moves it less has lost digits of the normal
UNLIKE = 100.0  # times the finest scale: an input with a smaller scale keeps its digits
NUDGE = 1e-6  # the step of the differences that recover them
PASSES = 20  # the most half-spaces that it tries, for each input and row
EXACT, CLOSE = 1e-10, 1e-6  # relative excess that is let pass, for a flat face and a curved one
SOFT_SLACK, HARD_SLACK = 1e-11, 1e-13  # keep faces that coincide apart in float64
MOST_EXACT = 64  # inputs up to which it is solved exactly, in about n^3 operations
SWEEPS = 40  # of dual ascent beyond that, which goes on from the last multipliers
FULL_SWEEP = 5  # one sweep in five looks at the rows that have no force too
SWIFTEST = 10.0  # over n: the share of a step that is taken where covariances are in blocks,
WIDE_PROBE = 3.0  # and the probe, in steps: such a filter learns from the probe alone
BENT = 0.01  # of the noise: a constraint that curves less along the step needs no second solve
LARGEST_BACKOFF = 1e-3  # of the radius: more is no longer what the rows' give has cost
NEGLIGIBLE = 1e-9  # of a channel's size: a smaller slope is none

# Other optimisers on the same plant. Jitter is the mean change between two readings.
JITTER_RATE = 0.01  # per reading
ECHO_RATE = 0.002  # per reading: a correlation is then good to 0.03
COMPANY, ALONE = 0.14, 0.05  # correlations above which another's probe is heard, and below not
FAIR_SHARE = 0.7  # of the multiplier that is heard: inputs on their bounds make it sound larger
UNCLAIMED = 0.15  # jitters left unused under a limit: with more, what is heard is a disturbance
LARGEST_PUSH = 3.0  # jitters: one reading counts for no more
YIELDING = 1.0  # jitters: the most by which a limit is shifted
ACCORD_RATE = 0.005  # per reading and jitter: slow enough to average the noise
ACCORD_LEAK = 0.001  # per reading: optimisers that missed different readings come to agree
ACCORD_SEED = 0.3  # of (jitter of f) / (jitter of g): a multiplier's size while it is still zero

# Readings that are rounded.
FINEST_QUANTUM = 1e-9  # of a reading: a finer grid cannot be told from none
ABOVE_FINEST = 20.0  # times that: readings on no grid leave a remainder about this small
QUANTUM_PROOF = 4  # changes that must all be multiples of it
TIES = 6  # equal readings in a row, at different inputs, after which the probe grows

# Whole numbers.
NEIGHBOUR_RADIUS = 0.5  # the other inputs may have to go far to make up for one pump
WHOLE_SLACK = 1e-3  # sizes by which a forecast may exceed a limit and still count as meeting it
SHORTEST_STAY, STAY_LAGS = 4.0, 3.0  # readings beyond n, and lags: the other inputs need as long
LONGEST_TRIAL = 100.0  # readings: a gain that is still unclear is under a third of the noise
STEPS_AHEAD = 3.0  # times the next step's effect: what the other inputs may yet change in all
APPEAL = 4.0  # times as often for a neighbour that promises a gain, as rarely if it breaks a limit
MOST_PAIRED = 4  # whole inputs up to which two change together: k of them have 2 k^2 neighbours
LOAD_CHANGE = 0.01  # sizes: a smaller jump is likelier the model's error than a new load
STALE_AFTER = 150.0  # readings between two trials of one neighbour while the load drifts
STALE_SHARE = 0.25  # of what it lost by: a drift of f changes the neighbours by more than f itself
TRIAL_EVERY = 350.0  # readings: each is two changes, so about 6 in 1,000 and at most 10

# Keeping within the limits, with `safe`.
SAFE_RADIUS = 0.004  # of the first probe, and of the first step
SAFE_SHARPNESS = 10.0  # a limit may bend within a probe's length, and not a third of the scale
SAFE_LEAST = 0.25  # of the probe that noise calls for, or of the first: a retreat needs slopes
SAFE_GROWTH = 1.3  # per reading: a model is not used much farther than it has been tested
UNSEEN_LAG = 4.0  # readings that such growth takes while a lag may yet be found
SAFE_STRAIN = 0.1  # of the room under a limit that the next reading's error is meant to take
SAFE_APPROACH = 0.5  # of the room under a limit that one step may take
SAFE_KEEP = 0.25  # of that room that is left even if the model errs by its margin
FENCE_GIVE = 1e3  # times a limit's give: a fence may be up by chance, so the limits outrank it
SAFE_HALVINGS = 8  # of a step that would leave less. After those it is too short to matter

# The loop on a plant that lags. Those of the search for the lag are in lag/thresholds.py.
MOST_LAGGED = 32  # inputs and contexts: beyond that a search would take seconds
LOG_LENGTH = 160  # entries, which is about 20 time constants
RESTS = 2  # readings of one input after the first probes: a plant that lags goes on moving
TRANSIENT_ERROR = 0.3  # share of the third derivative that a move leaves in the transients
LAG_RADIUS = 0.2  # in one lag: a step is not tested before the next, so it is kept shorter
LAG_DAMPING = 1.6  # times the usual, since a wrong lag errs by more than the slopes' variance says
LAG_NOISE = 5.0  # times the noise: a lag lets through only a part of each probe
LAG_SLOPE = 0.2  # of a probe's first-order cost: a lag smooths that away too
LAG_SHARE = 0.55  # in the place of LEAST_SHARE, since the lag has to be learnt too,
KEEN_READINGS = 12.0  # for so many times n + 1 lags. It then falls as the root of their number
LAG_STRIDE = 0.3  # of the step: a smaller probe could not tell the inputs' transients apart
LAG_LEAST = 0.01  # the least amplitude, which holds even without noise
PROBE_HOLD = 0.8  # lags, over the root of n, for which a probe is held on average
HOLD_SPREAD = 0.7  # the share by which a hold varies at random, so that no lag is missed
SLOW_FROM = 6.0  # times n + 1 probes, after which a slow part looks for a lag not yet found
