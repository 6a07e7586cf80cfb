# Births and deaths in any number of separate patches.
n_patches <- parameter(type = "integer", constant = TRUE)
dim(size) <- n_patches

initial(size[]) <- 100
update(size[]) <- Binomial(size[i], 0.95) + Poisson(5)
