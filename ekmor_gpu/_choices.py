"""The words and defaults of options. The command's help needs them before NumPy is loaded."""

NAMED_METHODS = ("mm", "eks", "aeks", "rational")
METHODS = ("auto", *NAMED_METHODS)
MODES = ("auto", "per-port", "block")
MEASURES = ("auto", "loaded", "column")
BACKENDS = ("auto", "cuda", "cpu", "scipy")
CUDA_SOLVERS = ("cudss", "cusolver-chol", "cusolver-qr")
CPU_SOLVERS = ("ldl", "superlu")
SOLVERS = ("auto", *CUDA_SOLVERS, "cusolver", *CPU_SOLVERS)
DIALECTS = ("ngspice", "hspice", "xyce", "ltspice")
FORMATS = ("npz", "spice", "spectre", "touchstone", "mat", "mtx")
PARAMETERS = ("s", "y", "z")
DEFAULT_TOL = 1e-2
# What cuDSS is asked for only where it has passed a self-test of its own.
QUICK_ORDER, BATCHES, SCHUR = CUDSS_FEATURES = ("cudss-amd", "cudss-batch", "cudss-schur")
