// shed ~ 1 + (1 | tagger), for animals with two like tags. The effects are not centred.
data {
  int<lower=1> N;
  int<lower=1> tagger[N];
  vector[N] time;
  int<lower=0> both[N];
  int<lower=1> animals[N];
}
parameters {
  real intercept;
  real<lower=0> sigma;
  vector[max(tagger)] z;
}
model {
  vector[max(tagger)] rate = exp(intercept + sigma * z);
  vector[N] kept = exp(-rate[tagger] .* time);
  intercept ~ normal(-3, 2);
  sigma ~ normal(0, 1);
  z ~ normal(0, 1);
  both ~ binomial(animals, kept ./ (2 - kept));
}
generated quantities {
  real log_sd = log(sigma);
}
