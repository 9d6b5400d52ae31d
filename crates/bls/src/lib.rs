//! Pairing arithmetic for public audits, on BLS12-381. `docs/public-audit.md` has the equations.
//!
//! Groups are written additively here, except for the pairing's target. `scalar`, `curve` and `sums` wrap blst and hold
//! all the `unsafe`.

mod curve;
mod keys;
mod proof;
mod scalar;
mod sums;
mod verify;

pub use curve::{G1_BYTES, G2_BYTES};
pub use keys::{PublicKey, SecretKey};
pub use proof::{Sampled, prove};
pub use scalar::{SECTOR_BYTES, WEIGHT_BYTES};
pub use verify::{Claim, Sample, verify};

/// A secret or a fresh random value, from which many scalars derive.
pub type Seed = [u8; 32];
