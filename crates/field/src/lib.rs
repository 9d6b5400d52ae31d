//! GF(2^8) and GF(2^128) kernels, and Reed-Solomon.
//!
//! One operation, a matrix over GF(2^8) times byte slices, carries encoding, decoding, aggregation and fingerprints.
//! Slices of the wrong number or length are the caller's bug, and panic.

mod byte;
mod error;
mod extension;
mod fingerprint;
mod kernel;
mod matrix;
mod reed_solomon;
mod self_check;
#[cfg(test)]
mod tests;

pub use byte::{gf_inv, gf_mul};
pub use error::Error;
pub use extension::{Element, aggregate, combine, combine_elements, mul, pow, powers};
pub use fingerprint::Fingerprinter;
pub use kernel::Level;
pub use matrix::Matrix;
pub use reed_solomon::ReedSolomon;
