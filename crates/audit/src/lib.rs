//! Sampling, tokens, blinding and the sealing of rows.

pub mod cipher;
