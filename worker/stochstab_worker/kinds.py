"""The job kinds, warmed up: importing this module does what would otherwise slow a worker's first job."""

import stochstab.certificates.criteria.solver  # noqa: F401
from stochstab.questions import QUESTIONS
from stochstab.questions.simulation import warm_up

KINDS = {name: question.job for name, question in QUESTIONS.items()}

warm_up()
