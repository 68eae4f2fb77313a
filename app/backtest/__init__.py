"""`brsl backtest`: the pipeline driven from files, and its report."""
