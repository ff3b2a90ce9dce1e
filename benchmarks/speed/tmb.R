# Usage: Rscript tmb.R FOLDER RECORDS.csv REPEATS. Prints the best time and the log-likelihood.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(TMB))
setwd(arguments[1])
if (!file.exists(dynlib("shedding"))) invisible(compile("shedding.cpp"))
dyn.load(dynlib("shedding"))
records <- read.csv(arguments[2])

fit <- function() {
  design <- model.matrix(~ sex + length, records)
  outcome <- match(records$recaptured, c("AB", "A", "B")) - 1L
  objective <- MakeADFun(
    list(design = design, time = records$time, outcome = outcome),
    list(log_shed_a = -2, shed_b = c(-2, 0, 0), logit_retain = c(2, 2)),
    DLL = "shedding", silent = TRUE
  )
  best <- nlminb(objective$par, objective$fn, objective$gr)
  list(llf = -best$objective, se = sqrt(diag(solve(objective$he(best$par)))))
}

seconds <- Inf
for (k in seq_len(as.integer(arguments[3]))) {
  invisible(gc())
  start <- Sys.time()
  result <- fit()
  seconds <- min(seconds, as.numeric(Sys.time() - start, units = "secs"))
}
cat(sprintf("\n%.6f %.6f\n", seconds, result$llf))
