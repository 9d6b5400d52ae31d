//! Pairing arithmetic for public audits.
