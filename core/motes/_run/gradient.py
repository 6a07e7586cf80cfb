def value_and_gradient(series, pars, names):
    raise NotImplementedError
