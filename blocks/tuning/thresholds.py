"""Every threshold of the self-tuning loop, with its reason. None has a unit."""

# Shared.
TINY = 1e-300  # keeps a ratio finite when what it divides by is exactly zero
FIRST_MOVE = 0.1  # of the scale: long enough to measure curvature, short enough to undo
MIN_FRAMES = 3  # before a noise estimate is fit to judge a frame

# The scale of x.
UNBOUNDED = 1e18  # a wider box is a solver's stand-in for infinity
SCALE_FACTOR = 2.0  # times the largest |x|: an unbounded input may range as far on either side
RUNAWAY = 1e30  # no unit makes an input this large

# Room to probe in the hard set.
MARGIN = 0.25  # of the amplitude wanted: how near x may come to a limit, with the probe cut to fit
WIDEST = 0.5  # of the room at the centre: the widest probe that leaves x room to move
ROOM_OCTAVES = 40  # room under 2**-40 of the scale is rounding; room over 2**20 has no end
ROOM_TOLERANCE = 2.0**-6  # octaves: finds the room to 1%, which is well within ROOM_SAFETY
ROOM_SAFETY = 0.9  # of the room found, so that the centre is not wedged between faces

# Noise and disturbances.
NOISE_WINDOW = 32  # frames behind a noise estimate, which is then good to about 20%
TRIM = 4  # one frame in 4, the largest, is left out of it, so that outliers do not count
TRIMMED_RMS = 0.61  # of a standard normal variable, without its largest quarter
OUTLIER = 8.0  # standard deviations: noise alone never gets there, even if it is underestimated
HARMLESS = 0.1  # an outlier below this share of the gradient is not worth a frame
NOISE_FLOOR = 2e-16  # of a measurement: its rounding in float64
UNEXPLAINED = 5.0  # times what the loop's own move could cause, which leaves room for curvature

# The probe's amplitude, as a share of the scale.
FIRST_AMPLITUDE = 1e-3  # harmless to a plant that is not known yet
MIN_AMPLITUDE = 1e-8  # the square root of float64's precision
MAX_AMPLITUDE = 0.05  # unless the user states one: a wider probe measures the curvature too
MAX_ROOM_SHARE = 0.15  # the same, of the room in a set that is not a box: x keeps 4% from its edge
DIGITS = 1e-11  # of |x|: a smaller dither would lose most of itself in x + dither
NOTCHES = 4.0  # the least amplitude in steps of the actuator, which leaves one step at a limit
MAX_RISE, MAX_FALL = 4.0, 0.5  # in a frame. Rising is faster, since x waits for a faint probe
SMOOTHING = 0.1  # under noise it closes this share of its error in a frame, so as not to jitter...
UNSMOOTHED = MAX_FALL**4  # ...unless it is so far above the need that noise cannot be the cause
SEARCH_RISE = 8.0  # in a frame while a channel does not answer: 2 frames from first to widest
FLOOR_DECAY = 0.99  # in a frame, so that a sensor that was stuck for a while leaves no trace
TOO_FAINT = 2.0  # x waits while the amplitude is this far below what the noise asks for
CLEAN = 1e-2  # noise below this share of the response needs no warm-up
FOLLOW, MAX_FOLLOW = 0.03, 0.01  # of the last move, so that its transient cannot drown the probe
NEARBY = 0.05  # at a minimum of f, its gradient this far away is the signal that matters
PROBE_LOSS = 4.0  # sum of B A**2, in sigmas: the probe may cost twice one measurement's noise...
MAX_CUT = 0.1  # ...if that leaves this share of the amplitude

# The Hessian estimate B.
SIGNIFICANT = 3.0  # standard errors by which a change must exceed the noise to be believed
RESTART = 10.0  # a gradient this many times any before it says that the first guess was far off
FORGET = 1e8  # the most by which the remembered gradient of f may exceed the present one
STALLED = 1e-15  # of the scale: a curvature that makes steps this short cannot be measured...
STALL_RELEASE = 0.1  # ...and falls by this factor in each frame
PATIENCE = 3  # frames, after which a move shorter than the probe is used all the same
CLEAR_MOVE = 1e-3  # of the scale: a move this long is used at once, whatever the amplitude
SHARPER = 4.0  # a gradient with this much less variance, half the error, is a better anchor
DAMPING = 0.2  # Powell's: the least share of its curvature that a direction keeps in one update
UPPER_BOUND = 2.0  # standard errors added to a measured curvature, so that noise seldom softens B
TOO_STIFF = 0.8  # a measured share of the curvature below this softens every direction...
SOFTEST = 0.3  # ...by at most this factor
RIDGE = 0.3  # of the noise in an update, added in all directions so that noise cannot flatten one
CONDITION = 1e-10  # keeps the matrix positive definite in float64

# The step.
PENALTY = 1e6  # rho, in (gradient of f) / (gradient of g)**2: large, since the step is implicit
MAX_MULTIPLIER = 100.0  # in units of (gradient of f) / (gradient of g), against wind-up
FLATTEST = 1e-6  # of the gradient of f: the least curvature, which bounds a linear problem's step
FLATTEST_EVER = 1e-14  # the same, of the largest gradient so far
SOFT_SLACK, HARD_SLACK = 1e-11, 1e-13  # keep constraints that coincide apart in float64
FACE_TOLERANCE = 1e-12  # of the step: an excess over a flat face that is only rounding
CUT_TOLERANCE = 1e-7  # the same for a curved face, on which cutting planes close in only slowly
SHORTEST_CUT = 1e-12  # a projection that moves a point by less than this shows no direction
PASSES = 30  # half-spaces tried in one step, for each input and constraint: it ends any cycling
ROWS_PER_INPUT, SPARE_ROWS = 4, 64  # beyond n active faces, which only contradictions exceed

# The gain.
NEGLIGIBLE = 1e-6  # noise that costs less than this share of f's range needs no averaging
MAX_SNR = 1e12  # keeps the signal finite where there is no noise
CONSTRAINT_SNR = 0.3  # a constraint's value is one noisy number, so it must be further from zero
GAIN_PER_SNR = 0.06  # noise alone then raises a gain only at 3 standard errors
MIN_GAIN = 0.002  # keeps the loop tracking: it forgets after 500 frames
FILTER_RATIO = 4.0  # the filter's weight over the gain, which damps the pair critically
JACOBIAN_GAIN = 0.03  # keeps the error in an active constraint's filtered gradient under a quarter
WARM_UP, WARM_UP_FRAMES = 2.0, 8.0  # the gain is at least 2 / (frames + 8) while the filter fills

# The trust region that limits a move, as a share of the scale.
MAX_RADIUS = 0.25  # a local model says little about points further off
MIN_RADIUS = 0.03  # of the amplitude: a shorter move is lost in the probe
OVERSHOOT = 0.2  # a step back this long, relative to the last one, shows an overshoot...
DELIBERATE = 0.2  # ...unless the gain is below this, when steps are mostly noise
SHRINK, MAX_SHRINK = 0.5, 0.125  # of the last step, as in bisection; but of the radius, 3 halvings
EXPAND = 1.3  # less than undoes a halving. It compounds: 1.3 in a frame, then 1.3**2...
MAX_STREAK = 4.0  # ...up to this power
HEADROOM, REST_RADIUS = 10.0, 3e-3  # unused, it sinks to 10 steps or to this, so x cannot leap

# The multipliers.
RELEASED = 1e-3  # of its last active value: a multiplier that has decayed this far is zero
BACKOFF_RATE = 0.3  # of the gain: slower than x, so that the two do not ring
BACKOFF_RANGE = 1.5  # times the bias expected, which is only an estimate

# Recovery from a burst of bad readings.
DROWNED = 0.1  # of the response to the probe: noise below this cannot have made up a gradient
LEAP = 20.0  # times the noise before: more than even the first, rough estimates differ by
CALM = 2.0  # a burst is over at this many times the noise before it, which is known to 20%...
BURST_OVER = 1e-3  # ...or at this share of its peak, for one that was there from the start
PEAK_DECAY = 0.8  # in a frame, so that noise which fades as the cost falls is no burst
LONGEST_BURST = 64  # frames: a mean that stays away for longer shows a change of the plant
REAL_NOISE = 1e-9  # of the mean: no sensor is finer, and without noise the updates mend any burst
WATCH_FRAMES = 32  # after a burst: an update may come this late, since it waits for a long move
INFLATED = 10.0  # times the curvature before the burst: a plant that changed seldom gains as much

# Recovery from a dead zone, and from an input that gives no reading.
MAX_MISSES = 20  # in a row: a link that loses every other reading does that once in a million
COLLAPSE = 1e-6  # of the gradient before the move: without noise, less than this is no answer
DEAD_FRAMES = 6  # in which the probe grows to its widest, so that a coarse sensor would answer
FIRST_FENCE = 4.0  # frames for a fence to recede over the failed move: time to measure curvature
LONGEST_FENCE = 256.0  # the same at most: trips are then rare, and a limit that has gone is found
FENCE_MEMORY = 4096.0  # frames without trouble, after which the next fence is as quick as the first
NARROWEST = 0.25  # of the amplitude wanted, behind a fence: an actuator that rounds still moves
