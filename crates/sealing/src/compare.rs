//! The one way to compare keys, fingerprints and sealed blocks.

/// Whether two secrets are equal, in a time that depends only on their lengths.
pub(crate) fn equal_secrets(a: &[u8], b: &[u8]) -> bool {
    constant_time_eq::constant_time_eq(a, b)
}
