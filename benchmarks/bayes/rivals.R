# Rscript rivals.R shedding|taggers|jags RECORDS DRAWS TUNE COMPILED SEED: write a chain and its CPU seconds.
# The first two are Stan models.
arguments <- commandArgs(TRUE)
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
rows <- read.csv(arguments[2])
tune <- as.integer(arguments[4])
seed <- as.integer(arguments[6])
data <- c(list(N = nrow(rows)), rows)
names <- c("intercept", "sex", "logit_retain")
if (arguments[1] == "taggers") {
  names <- c("intercept", "log_sd")
}

if (arguments[1] != "jags") {
  suppressMessages(library(rstan))
  if (!file.exists(arguments[5])) {
    code <- file.path(here, paste0(arguments[1], ".stan"))
    saveRDS(stan_model(code, boost_lib = "/usr/include"), arguments[5])
  }
  model <- readRDS(arguments[5])
  spent <- system.time(
    fit <- sampling(model, data, chains = 1, warmup = tune, iter = tune + 1000, seed = seed)
  )
  draws <- as.matrix(fit)[, names]
} else {
  suppressMessages(library(rjags))
  code <- "model {
    for (i in 1:N) {
      kept[i] <- ilogit(logit_retain) * exp(-exp(intercept + sex * male[i]) * time[i])
      both[i] ~ dbin(kept[i] / (2 - kept[i]), animals[i])
    }
    intercept ~ dnorm(-3, 0.25)
    sex ~ dnorm(0, 0.25)
    logit_retain ~ dnorm(3, 0.25)
  }"
  seeds <- list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = seed)
  spent <- system.time({
    model <- jags.model(textConnection(code), data, seeds, 1, tune, quiet = TRUE)
    fit <- coda.samples(model, names, 1000, progress.bar = "none")
  })
  draws <- as.matrix(fit)[, names]
}
seconds <- spent[["user.self"]] + spent[["sys.self"]]
write.csv(cbind(draws, seconds), arguments[3], row.names = FALSE)
