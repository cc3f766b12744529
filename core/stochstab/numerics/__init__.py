"""Methods that know nothing of models: roots of scalar functions, and Krylov iterations."""
