"""First passages of the Markov chain of counts, from the chain itself.

References
----------
Munsky and Khammash (2006), The finite state projection algorithm for the solution of the chemical master
equation, J. Chem. Phys. 124, 044104.
Grassmann, Taksar and Heyman (1985), Regenerative analysis and steady state distributions for Markov chains,
Oper. Res. 33, 1107.
"""
