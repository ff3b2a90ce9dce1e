// The conditional likelihood of animals released with tags A and B, for comparison with tagloss.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(design);
  DATA_VECTOR(time);
  DATA_IVECTOR(outcome);  // 0: both tags, 1: A only, 2: B only
  PARAMETER(log_shed_a);
  PARAMETER_VECTOR(shed_b);
  PARAMETER_VECTOR(logit_retain);

  vector<Type> rate_b = exp(vector<Type>(design * shed_b));
  Type rate_a = exp(log_shed_a);
  Type retain_a = invlogit(logit_retain(0)), retain_b = invlogit(logit_retain(1));
  Type loss = 0;
  for (int i = 0; i < time.size(); i++) {
    Type a = retain_a * exp(-rate_a * time(i)), b = retain_b * exp(-rate_b(i) * time(i));
    Type both = a * b;
    Type seen = outcome(i) == 0 ? both : outcome(i) == 1 ? a - both : b - both;
    loss -= log(seen / (a + b - both));
  }
  return loss;
}
