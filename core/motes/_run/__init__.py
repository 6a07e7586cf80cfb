"""Running programs: options, parameters, schedules and the particles of a system."""
