"""From readouts, as any vendor stores or streams them, to frames."""
