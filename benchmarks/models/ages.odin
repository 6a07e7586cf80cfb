# An SIRS in age groups that mix by a contact matrix. A share of each group's infections is reported.
n <- parameter(type = "integer")
N <- parameter()
contacts <- parameter()
susceptibility <- parameter()
reporting <- parameter()
gamma <- parameter()
I0 <- parameter()
beta <- parameter(0.4)
waning <- parameter(0)
dim(N, susceptibility, reporting, S, I, R, new, cases) <- n
dim(contacts, exposure) <- c(n, n)

initial(S[]) <- N[i]
initial(I[]) <- Poisson(I0)
initial(R[]) <- 0
initial(new[], zero_every = "data") <- 0

exposure[, ] <- contacts[i, j] * I[j] / N[j]
flow(S[], I[], count = new[]) <- beta * susceptibility[i] * sum(exposure[i, ])
flow(I[], R[]) <- gamma
flow(R[], S[]) <- waning

cases <- data()
cases[] ~ Poisson(reporting[i] * new[i] + 0.1)
