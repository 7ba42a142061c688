"""From an approximate solution to an accurate one. The direct method, shooting and the checker's
proposals all use it, and nothing that certifies does.

    loop          rounds of solving, rescaling, mesh refinement and exchange, for any Newton method
    sqp           the globalised SQP, with its `subproblem`, its `line_search` and its `cuts`
    nlp           the NLP on a fixed mesh, and the iterate that is passed between NLPs
    rescaling     nominal values that an iterate shows to be far off
    settings      the accuracies and the budgets
    status        how a solve ended
"""
