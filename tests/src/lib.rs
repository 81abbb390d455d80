//! Tests of real Plait processes.
