"""What the ORM integrations share. Each ORM reports its SQL to a `Link`, which does the rest."""
