"""Sizes past which a request is refused at once, before anything is compiled or allocated."""

BRANCHES = 64  # of an ER-CHMM or a hyper-Erlang distribution
ERLANG_ORDER = 100_000
HIDDEN_STATES = 32  # of a MAP or a BMAP in a likelihood, or per observable state of a bivariate chain
OBSERVABLE_STATES = 64  # of a bivariate chain; also the largest batch of a BMAP
FITTED_PHASES = 500
PHASES = 4096  # of any model held as a dense matrix
MOMENT = 1000  # the highest order
STRUCTURES = 10_000  # in one search
STARTS = 10_000
EXPANDED_STATES = 2_000_000  # of a regenerative process after phase-type expansion
EXPANDED_TRANSITIONS = 50_000_000
SAMPLED_STEPS = 100_000_000  # of the sampled Baum baseline
INPUT_BYTES = 4 << 30  # of a text file or a workbook, decompressed
