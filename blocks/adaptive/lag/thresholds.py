"""The thresholds of the search for a lag. Losses are in nats, and times in entries of the log."""

# The filter that replays the log.
DIRECT_CURVATURE = 2.0  # sizes: the prior of the curvature of an answer that comes at once
DRIFT_PRIOR = 3.0  # times the variance at which a drift of that bandwidth would settle
STEEPEST_RAMP = 1e4  # the most of those times, for a drift that is fast beside the log's length
RAMP_ENTRIES = 5  # over which a ramp is measured: at the start, those before the first probe
REPLAY_STEP = 0.03  # scales for which the centre stays put, since moving it takes time
COHERENT_LENGTH = 0.1  # scales: the errors of the moves within this length add up in step
REPLAY_CUBIC = 0.03  # share of the third derivative's variance that is left in a reading
FREEDOM = 4.0  # degrees of freedom of the innovations: heavy tails, with a finite variance
OUTLYING = 9.0  # squared deviations beyond which an innovation moves the terms no farther
REPLAY_NOISE_RATE = 0.05  # per entry, at least: R is learnt anew within each replay
MISFIT = 2e-3  # sizes: the least noise of a channel that lags, since no model of it is exact
FIRST_NOISE = 0.7  # of the noise so far, some of which was the lag
REMEMBER_AT, REMEMBER = 0.85, 0.7  # of the log: once it holds that much, the rest is summed up
BACKGROUND_FADE = 1.1  # times its covariance, each time, so that old errors die out
BACKGROUND_DOUBT = 0.01  # of the roughness: it was learnt under an earlier guess of the lag

# The guesses that the log can tell apart, and their prior.
SHORTEST_LAG = 0.4  # entries: a shorter lag leaves under a tenth of the answer for later
LONGEST_LAG = 0.5  # of the log
LEAST_DAMPING, MOST_DAMPING = 0.1, 3.3  # from ten swings to a second lag that is 40 times shorter
MOST_DEAD = 0.95  # of the whole time
QUICKEST_DRIFT = 0.47  # per entry: a quicker level would follow the probe itself
QUICKEST_WALK = 3.0  # times the noise, per entry: beyond that the noise no longer counts
VISIBLE = 1.4  # lag times bandwidth: beyond that the drift would hide the lag's answer
LOADED = 0.5  # sizes: readings that change by more for a unit of input suggest a moving load,
VISIBLE_LOADED = 5.0  # and with no room for its drift, a longer lag would have to explain that
READY = 6.0  # times 1 / the log: the least bandwidth under a mature lag, since a calm load stirs
SMOOTHEST, ROUGHEST = -3.0, 3.0  # the log of the roughness, in squared sizes
SIZE_FACTOR = 1.5  # times the size that the log shows, since a lag hides some
ROUGHEST_STILL = 7.0  # and its most with no lag, so that a misfit of the quadratic proves none
LEAST_SIZE = 0.1  # of the model's: at an optimum the log shows hardly any
SMALLER, LARGER = 1.5, 4.0  # how far the log of the size may be from that
PLAINEST, LIVELIEST = -8.0, 2.0  # the log of a transient's variance, over that of a slope
DRIFT_ODDS = 1.6  # nats for a drift that is e times faster,
WALK_ODDS = 3.0  # for a walk whose steps are as large as the noise,
LAG_ODDS = 1.0  # for a lag that is e times longer,
HINT_ODDS = 1.5  # for one that is e times off the user's hint,
KIN_ODDS = 1.0  # and for one that is e times off another channel's, since they share a plant

# The search.
STEP_GROWTH, STEP_DECAY = 1.6, 0.7  # of a step that gains, and of one that loses
LEAST_STEP = 0.12  # of the first, so that a guess can follow a lag that changes
DRAWS, RIVAL_LIFE = 6, 2.0  # a rival is the best of so many, and is improved for so many rounds
HOPELESS = 20.0  # nats behind the best lag, from which "no lag" is scored but not improved
SLOWER = 4.0  # a rival's drift is drawn from up to e to this power slower than its lag
RINGING, OVERDAMPED = 0.3, 1.5  # the two dampings that are drawn,
RINGING_SHARE = 0.3  # and how often the first is
DEAD_SHARE, LONGEST_DEAD = 0.54, 0.7  # how often a dead time is drawn, and its share at most
FIRST_ENTRIES = 8  # beyond one for each variable, before the first round
MOST_ROUNDS = 3.0  # in a row on a short log, where they cost no more than one on a full log
ROUND_SHARE = 0.07  # of the time for which a lag has stood: the wait for the next round,
RAREST_ROUND = 60.0  # up to this many entries
SUSPECT_HASTE = 2.0  # times as many rounds while a lag is suspected
REFIT_EVERY = 20.0  # entries: between rounds a filter is only fitted afresh, so that it forgets
FEW_TERMS = 24.0  # a filter with more terms learns more slowly and costs more,
EFFORT_POWER = 1.7  # so its rounds are rarer by this power of their number
NEAR_LIMIT = 0.3  # sizes: a measurement that is farther from its limits is out of a step's reach,
UNIMPORTANT = 4.0  # and waits this many times longer

# When another lag is adopted.
FIRST_MARGIN = 2.0  # nats that a first lag must gain besides, since most plants have none,
LATE_MARGIN = 10.0  # and those once a whole log has gone by without one
OVERWHELMING = 2.5  # margins: a first lag that gains this much needs no confirming
GROUNDS = 3.0  # times the log of the entries so far: the nats from which a lag is suspected
YOUNG = 150.0  # entries, about 250 samples: later, x and a drift have had time to look related
CERTAIN = 100.0  # nats of evidence, after which no placebo is tried, and no more is remembered
KEEP = 1.2  # nats that a small change of the lag must gain
STRETCH = 1.5  # and those besides for a lag that is e times longer, which a drift may feign
MOST_STRETCH = 50.0  # and the most that a load which moves may add to those
MUCH_LONGER = 0.7  # the log of a factor of 2: a lag that much longer must explain the probe better
REMEMBERED = 0.1  # share of a lag's evidence that still counts against others once it has faded,
REFUTED = 0.2  # and the share that must turn against it before it is dropped
TENURE = 10.0  # nats besides for a mature one: to drop a true lag harms more than to keep a false
GRACE = 30.0  # entries, after which a lag is dropped unless its evidence has reached
PROBATION = 3.0  # this many times the log of their number. That of a true lag soon goes far beyond
CONFIRM, CONFIRM_FREE = 0.8, 6.0  # share of the time without a lag, and entries, to prove one in
ANSWERED = 15.0  # times 1 + the root of n: squared deviations by which the slopes must stand out

# The pace of the loop.
FRAMES, FRAME_PLAY = 8.0, 1.5  # frames in a lag, and the factor by which that may be off
RING_TIME = 0.7  # of the time in which the swings of a lag that rings die down
HINT_SHARE = 0.5  # of the user's hint: one that is too long does harm, and a short one hardly any
HINT_LIFE = 8.0  # hints for which the loop goes by the hint, if no lag is found
CURIOUS = 150.0  # samples at the start in which a noisy plant is probed harder
PATIENT = 300.0  # frames for which the first step waits for the plant to answer
WAIT_FROM, WAIT_HOLD = 12.0, 0.4  # from that frame on, probes last for this share of the wait
LOOK_ENTRIES = 64.0  # until a lag is found, an entry spans the age over this,
LONGEST_LOOK = 16384.0  # and starts from one sample again at this age
SLOW_SHARE, CURIOUS_SHARE = 0.3, 0.55  # of the probes that are slow: under a lag, and in doubt
SLOW_HOLD = 10.0  # entries for which the probe's slow part is held
