"""Pure decisions: from cluster objects to a plan request, to the next safe steps, to status."""
