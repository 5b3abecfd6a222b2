"""Products in linear time, from nested skeletons that are fitted and checked at each θ."""
