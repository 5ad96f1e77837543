"""The numbers that steer a coflow's life, each with its reason."""

from corba.documents import MOST_EXCESS
from corba.pacing import PAUSED_PACE_BPS
from corba.scheduling.deadlines.margin import Margin

# Registration
HOST_PATIENCE_S = 2.5  # for a host to answer ARP twice, or for discovery to find its path
MOST_SEARCHES = 2048  # for one request at a time; each is a packet on every edge port
CONFIRM_S = 20.0  # longer than it takes to drop a silent switch and route around it
REMOVE_S = 3.0  # after which a caller who has ended or changed something no longer waits for a slow switch
RETRY_S = 1.0  # for a caller that has given up to ask again with its key, and between tries of a failing database
AGENT_PATIENCE_S = 0.1  # for a sender's agent to start counting, which takes it a few milliseconds

# Jobs that agents find
LEAST_BURST_S = 0.1  # of its host's link. A smaller burst is over before it could be planned
LASTING_BURST_S, LASTING_BURST_BYTES = 0.5, 100_000  # unless it is held up, or is slow by itself
JOB_MEMORY_S, MOST_JOBS = 3600.0, 1000  # for which a job's last burst is remembered, and of how many jobs

# Planning
# A promise is planned to end this much early: a TCP timeout, and a part of itself for what other traffic still gets.
MARGIN = Margin(0.15, lead_s=0.25)
SECOND_TRY_S = 0.05  # by which a registration that takes the offered deadline may be slower than the refused one
# Planning all of this many coflows and flows costs less than a registration's other work, so it is always done.
FEW_COFLOWS, FEW_FLOWS = 32, 512
SLICE_FLOWS = 128  # a few milliseconds of the loop's time
COFLOW_COST_FLOWS = 4  # what a coflow costs the loop besides its flows
REVIEW_S = 0.1  # as often as meters are read
REVIEWED_FLOWS_PER_S = 5000  # about a sixth of the loop's time
REROUTING_REST = 5  # times as long as a search for better routes took, so it has a sixth of the solver's time
SOLVER_PATIENCE_S = 0.1  # far longer than a small job takes; after that, other work goes on without it
GIVE_WAY_S = 0.03  # a few small registrations: the longest that a review's next slice waits for them
USUAL_ROUTINGS, MOST_ROUTINGS = 8, 12  # threads of the solver; the last few are kept for repairs
NOISE_S = 1.0  # counters lag, so a smaller gain seen in a review may not be there at all
LOAD_NOISE = 0.05  # of a link: how far the estimate of other traffic wanders. Twice that is worth a look at routes
TAKEOVER_S = 15.0  # Open vSwitch waits up to 8 s between attempts to connect
DISCOVERY_S = 3.0  # for the links and hosts of a switch that has joined

# Enforcement
# A meter cannot be 0. This lets a paused connection's retransmissions through often enough that it does not back off.
TRICKLE_BPS = PAUSED_PACE_BPS * 1.1
TRICKLE_SHARE = 0.05  # of the slowest link on a flow's way, where that is less
METER_SLACK = 1.02  # so that a sender at its pace loses nothing to jitter or to its handshake
BURST_S = 0.1  # of its rate, in a meter's bucket; the default, a second, lets a short flow far exceed its rate
FREE_BUCKETS = 2.5  # a meter may be closed and opened once before the buckets that this gave its flow count
METER_REFUSED_S = 60.0  # after which a switch that refused a meter is offered more again
# Each change of a queue has Open vSwitch go over all its ports, and its userspace datapath forwards nothing meanwhile.
QUEUE_REST_S = 0.5
# Among other coflows, those changes can take longer than a small one gains. Meanwhile it uses the default queue.
QUEUE_PATIENCE_S = 0.1
# A coflow that is over sooner is only slowed by meters and queues. If it lasts twice as long, it gets them after all.
BRIEF_S = 0.75
BESIDE_RATES_SHARE = 0.2  # what unregistered traffic keeps of a link when it wants it, beside flows' own queues
# BBR takes a meter for the path's rate, and keeps to it for some 200 packets. Under this rate, that is over a second.
CRAWL_BPS = 2.5e6

# Counters
REFRESH_S = 0.5  # how often Open vSwitch refreshes a rule's counters
POLL_S = REFRESH_S / 2
COUNTER_LAG_S = REFRESH_S + POLL_S
SLOW_COUNTER_LAG_S = 25.0  # hardware may refresh them every 20 s
READ_FLOWS_PER_S = 2000  # about a tenth of the loop's time; with more flows than this allows, polls come less often
MOST_METERS_READ, MOST_METER_SWITCHES = 400, 20  # beyond these, reading meters at every review would cost as much
SPEED_WINDOW_S = 0.3  # TCP waits 200 ms before it sends a lost packet again
CREDITED_S = 0.04  # by then Open vSwitch has usually credited a new rule with what it had not yet collected
CHATTER_BYTES = 500  # a handshake, a heartbeat or a few ARP frames, and so no sign of sending
STRAY_BYTES = 5000  # more than a host's chatter, over a flow's whole life
LINGER_S = COUNTER_LAG_S + REFRESH_S  # a completed flow keeps its last rule until the counters have caught up

# Activity and verdicts
GROWTH = 1.5  # what is kept for a flow over what it uses, so that it can show that it wants more
FAULT_LAG_S = 1.0  # by then, the switches' chores have shown any fault that made a flow silent
STALL_S = 2 * COUNTER_LAG_S  # a silence that no lag explains
LATELY_S = 2.0  # for a sender to hear of a change and its socket to drain; also how long a silence is remembered
BACKOFF_S = 3.0  # TCP's silence after a short outage
REDIAL_S = 3.0  # for an agent to connect again, after we have restarted or stood still
PAUSE_S = 5.0  # the longest silence that is taken for a pause. A coflow that is silent for longer is dormant
DORMANT_CYCLE_S = 35.0  # this often a dormant coflow has its place back, in case its sender is waiting for a pace
LAST_CHANCE_S = PAUSE_S - STALL_S  # the end of the idle timeout, which must pass while it has that place
# What retransmissions, and the guess at headers, can add to the count of a flow that sends just its size.
EXCESS, EXCESS_BYTES = MOST_EXCESS, 3000
# A busy Open vSwitch goes on using what it has cached for an older rule, which then counts a flow's first packets.
MISSED, MISSED_S = 0.25, 0.2
HEAD_START_S = 5.0  # by which a flow may precede its registration: a search for its hosts, and a client's retries
# A job that is never seen to stop queues again once its rates could have carried this many rounds, and this long after.
MOST_ROUNDS, LEAST_TURN_S = 1.25, 1.0

# The store
SAVE_COUNTERS_S = 5.0  # they are totals, so they need not be stored often
SLOW_STORE_S = 2.0  # no healthy read or write takes this long
