"""Running a `System`: recoveries, exploration, parallel rollouts and the checks before a fit."""
