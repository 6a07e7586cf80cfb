"""What the engine hands to compiled code: one `Plan` for a job, and one `Frame` for each thread."""

from __future__ import annotations

from motes_numba._runtime.vocabulary import Pointer, Record, Tile, Words

MAX_VALUES = 4  # that a failed check shows
MAX_CHUNK = 32  # tiles that a thread claims at once
COUNTER_SPACING = 16  # keeps the counters that threads fight over in separate cache lines


class Plan(Record):
    """A `motes.backend.Job`, whose names it keeps, and the progress of its run."""

    state: Pointer[float]
    streams: Pointer[float]  # only ever copied
    segments: Pointer[float]
    data: Pointer[float]
    cells: Pointer[int]
    out: Pointer[float]
    stop: Pointer[int]
    n_particles: int
    n_state: int
    n_segments: int
    n_columns: int
    n_data: int
    n_cells: int

    # Each kernel is the addresses of its parts, then 0.
    setup: Pointer[int]
    initial: Pointer[int]
    begin: Pointer[int]
    step: Pointer[int]
    report: Pointer[int]
    routines: Pointer[int]  # where each routine starts in this array, and then the routines
    width: int  # particles that a kernel takes at once: 1 or LANES

    # Threads share out chunks of tiles, and take them through one stretch of segments at a time.
    n_tiles: int
    chunk: int
    n_chunks: int
    n_threads: int
    unclaimed: Pointer[int]  # for each thread, how many chunks of its share are left
    n_finished: Pointer[int]
    over: Pointer[int]  # 1 once no further stretch will come
    failed: int
    give_way: int  # the address of the system's function that lets another thread run
    first_segment: int
    last_segment: int
    source: Pointer[float]  # a stretch reads the state here
    target: Pointer[float]  # and leaves it here

    filtering: int
    threshold: float
    uniforms: Pointer[Words]  # the stream for resampling, in the first lane
    log_weights: Pointer[float]
    terms: Pointer[float]
    ess: Pointer[float]
    n_invalid: Pointer[int]
    spare: Pointer[float]  # a second state, to resample into
    running: Pointer[float]  # running sums of weights within each tile, relative to its peak
    earlier: Pointer[float]  # the same, of the report before
    summaries: Pointer[float]  # of the weights of each tile
    scales: Pointer[float]  # for each tile, its peak relative to the highest
    offsets: Pointer[float]  # the weight before each tile, then the total
    last_term: float  # still to be taken from `log_weights`
    resampling: int
    position: float  # the uniform draw of this resampling


class Frame(Record):
    """One thread's memory. Kernels see the spaces of the IR, for the particles in hand."""

    plan: Plan
    thread: int
    shared: Pointer[float]
    state: Pointer[float]
    local: Pointer[float]
    segment: Pointer[float]
    data: Pointer[float]
    result: Pointer[float]
    streams: Pointer[Words]
    stream_cells: Pointer[float]  # the same memory
    held_streams: Pointer[float]  # as they were before a draw that not all particles take
    clock: float
    particle: int  # in the first lane
    ancestors: Pointer[int]

    # Left by a failed `check`.
    site: int
    passed: int  # a bit for each lane
    n_values: int
    values: Pointer[Tile]

    # The least failure so far: segment, clock, site, particle, number of values, values.
    failure: Pointer[float]
