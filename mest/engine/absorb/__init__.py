"""Parameters per level: theta = (beta, alpha), where alpha has an entry for each hospital or day.

A row reads only its own levels' entries and adds only to their equations, so alpha is eliminated:

    Gamma = A_ba inv(A_aa)      A~ = A_bb - Gamma A_ab      psi~ = psi_b - Gamma[own levels] psi_a

psi~ is an ordinary psi of beta, with the Jacobian A~, and the ordinary sandwich applies to it.
"""
