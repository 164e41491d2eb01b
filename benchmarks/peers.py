"""pyMOR, with its default settings and tuned for finite-element matrices."""

import numpy as np
import scipy.sparse as sp

from tests.support.oracles import dense

ADI_SHIFTS = "pymor.solvers.matrix_equations.adi.ADILyapunovSolver.adi_shifts"


def pymor_model(model, tuned=False):
    """(the model, a list that grows by one for each factorization)."""
    import scipy.sparse.linalg
    from pymor.bindings import scipy as bindings
    from pymor.core.defaults import set_defaults
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel

    set_log_levels({"pymor": "ERROR"})
    factorizations = []

    def counted(solver):
        def call(*arguments, **options):
            factorizations.append(1)
            return solver(*arguments, **options)

        return call

    for name in ("splu", "spsolve"):
        setattr(bindings, name, counted(getattr(scipy.sparse.linalg, name)))
    if tuned:
        settings = {"pymor.bindings.scipy.ScipySpSolveSolver.permc_spec": "MMD_AT_PLUS_A"}
        if not (model["A"] != model["A"].T).nnz:
            settings[ADI_SHIFTS] = "wachspress_shifts"
        set_defaults(settings)
    A, E = (sp.csc_matrix(model[name]) for name in "AE")
    return LTIModel.from_matrices(A, *(dense(model[name]) for name in "BC"), E=E), factorizations


def as_dict(reduced):
    A, B, C, _, E = reduced.to_matrices()[:5]
    return {"A": A, "B": B, "C": C, "E": np.eye(len(A)) if E is None else E}
