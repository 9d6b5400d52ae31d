//! Sampling, tokens, blinding and the sealing of rows.

pub mod blinding;
pub mod cipher;
mod compare;
pub mod dispersal;
pub mod robust;
pub mod rows;
pub mod sample;
pub mod tokens;
pub mod weights;
