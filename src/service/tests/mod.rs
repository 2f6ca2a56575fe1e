//! Tests that need the service together with the modules below it.

mod simulation;
