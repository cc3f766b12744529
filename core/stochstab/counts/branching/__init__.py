"""The chance that a few infected start a major outbreak, from the branching process that they form.

References
----------
Allen and van den Driessche (2013), Relations between deterministic and stochastic thresholds for disease
extinction in continuous- and discrete-time infectious disease models, Math. Biosci. 243, 99.
Bacaër and Ait Dads (2014), On the probability of extinction in a periodic environment, J. Math. Biol. 68,
533.
"""
