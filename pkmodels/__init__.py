"""The domain: subjects, models and solvers. Internal to npsa, whose top level is the public interface."""
