"""Sizes past which a request is refused at once, before anything is compiled or allocated."""

BRANCHES = 64  # of an ER-CHMM or a hyper-Erlang distribution
ERLANG_ORDER = 100_000
HIDDEN_STATES = 32  # of a MAP or a BMAP in a likelihood, or per observable state of a bivariate chain
HIDDEN_STATES_WITH_A_DEAD_TIME = 16
OBSERVABLE_STATES = 64  # of a bivariate chain; also the largest batch of a BMAP
FITTED_PHASES = 500
PHASES = 4096  # of any model held as a dense matrix
MOMENT = 1000  # the highest order of a moment
COUNT = 1_000_000_000  # of arrivals in one interval
TRAFFIC_STATES = 100
STRUCTURES = 10_000  # in one search
STARTS = 10_000
EXPANDED_STATES = 2_000_000  # of a regenerative process after phase-type expansion
EXPANDED_TRANSITIONS = 50_000_000
TREE_EVENTS = 10_000  # the decision diagram's algorithms recurse once for each event, on the stack
TREE_NODES = 16_000_000  # of a fault tree's decision diagram, unless the user allows more
MOST_TREE_NODES = 500_000_000
CUT_SETS = 1_000_000
QUEUE_PHASES = 2500  # of a queue: the arrival states times the ways to spread the busy servers over the service phases
QUEUE_LEVELS = 200_000  # a queue's capacity, or its number of servers if the capacity is unlimited
QUEUE_ENTRIES = 200_000_000  # a queue's levels times the square of its phases
QUEUE_ARRIVALS = 1_000_000_000  # of counts that are replayed
SCHEDULE_STEPS = 20_000
QUEUE_STEPS = 50_000_000  # of a schedule, during a whole trace
SAMPLED_STEPS = 100_000_000  # of the sampled Baum baseline
INPUT_BYTES = 4 << 30  # of a text file or a workbook, decompressed
