"""The kinds of prior. Each lays out its parameters, and gives their density and draws."""
