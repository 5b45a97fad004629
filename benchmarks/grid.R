# The usual recipe for log C(a0): Stan and bridge sampling on an even grid.
# Usage: Rscript grid.R data.json result.json
suppressPackageStartupMessages({
  library(rstan)
  library(bridgesampling)
})
paths <- commandArgs(trailingOnly = TRUE)
data <- jsonlite::fromJSON(paths[1])
code <- "
data { int n; int k; matrix[n, k] x; int y[n]; real a0; }
parameters { vector[k] beta; }
model {
  target += normal_lpdf(beta | 0, 10);
  target += a0 * bernoulli_logit_lpmf(y | x * beta);
}"
set.seed(1)
compiling <- system.time(model <- stan_model(model_code = code, boost_lib = "/usr/include"))
running <- system.time(
  log_c <- sapply(seq(0, 1, length.out = 21), function(a0) {
    fit <- sampling(model, data = c(data, a0 = a0), chains = 4, warmup = 1000, iter = 2000,
                    cores = parallel::detectCores(), refresh = 0, seed = 1)
    # Sampling in child processes leaves no live model here, and bridge sampling needs one.
    live <- suppressMessages(sampling(model, data = c(data, a0 = a0), chains = 0))
    bridge_sampler(fit, live, silent = TRUE)$logml
  })
)
result <- list(compile = compiling[["elapsed"]], run = running[["elapsed"]], log_c = log_c)
jsonlite::write_json(result, paths[2], auto_unbox = TRUE, digits = NA)
