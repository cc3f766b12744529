"""From the bytes of an SBML file to a `Document`. Only these modules see XML or libSBML."""
