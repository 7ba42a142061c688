"""The direct method: a coarse solve finds the basin, and `transcribe.refinement` the digits.

From the top down:

    solve, multistart     the public entry points
    search, attempts      which start or remedy follows which failure, for one local optimum
    free_times            the number of intervals, and intervals that shrink to nothing
    strong_variations     large changes of the control that leave a poor local optimum
    restoration           the least violation, where the constraints seem impossible to meet
    transcription         one start to convergence: a coarse solve, and then its refinement
    coarse, convex_qp, descent
                          the three coarse solves: by IPOPT, by PIQP or HiGHS, and by simulation
    lifted, condensed, elastic
                          the NLPs that those are given, each a `sparse_nlp.SparseNlp`

Every level returns a `Result` with a `Status`. Only `failure` turns one into an error for the user.
"""
