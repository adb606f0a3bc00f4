"""The cubic step on sparse data, by LDL factorizations of the optimality system."""
