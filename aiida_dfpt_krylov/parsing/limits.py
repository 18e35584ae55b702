"""The largest input that is accepted. Anything larger is refused before work starts."""

MAX_ATOMS = 2_000
MAX_KPOINTS = 1_000_000
MAX_QPOINTS = 8_000
MAX_GRID_POINTS = 512**3
MAX_SWEEP_RUNS = 100_000
MAX_GMRES_RESTART = 5_000
MAX_CORES = 4_096
MAX_COUNT = 10**9
"""Any other whole number, such as a number of iterations."""
MAX_FILE_BYTES = 8 * 2**20
MAX_EXPORT_BYTES = 128 * 2**20
"""Of a file in a format in which databases are exported."""
MAX_NESTING = 16
MAX_FOLDER_DEPTH = 64
MAX_JOB_VALUES = 500_000
"""The number of values in a job file, with every YAML alias expanded."""

MIN_DISTANCE_ANGSTROM = 0.5
MAX_LENGTH_ANGSTROM = 10_000.0
