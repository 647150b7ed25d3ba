"""What all models share: domains, predicates, facts, joins, formulas and factor graphs."""
