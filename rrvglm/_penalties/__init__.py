"""The classes behind `rrvglm.penalties`."""
