"""The direct method: multiple shooting, with one stage for each sampling interval.

From the top down:

    solve, multistart     the public entry points
    search                the starts and remedies that are tried, in order, for one local optimum
    free_times            the number of intervals, and intervals that shrink to nothing
    strong_variations     large changes of the control that leave a poor local optimum
    restoration           the least violation, where the constraints seem impossible to meet
    transcription         one start to convergence: a coarse solve, then SQP with mesh refinement
    ipopt, sqp, descent   the three optimisers
    nlp                   the NLP on a fixed mesh, and the iterate that is passed between NLPs

Every level returns a `status.Result`. Only `failure` turns a status into an error for the user.
"""
