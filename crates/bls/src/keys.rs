//! Keys and tags. The columns of a key share the bases u_j, and each has its own x.

use std::sync::OnceLock;

use rayon::prelude::*;

use crate::Seed;
use crate::curve::{Affine, G1, G1_BYTES, G2, G2_BYTES, compress, decode_affine, to_affine};
use crate::scalar::{SECTOR_BYTES, Scalar, WideSum, limbs, sector};
use crate::sums::{Multiples, generator_times, weighted_sum};

const NAME_DOMAIN: &[u8] = b"TALLYSTICK-V01-NAME-with-BLS12381G1_XMD:SHA-256_SSWU_RO_";
const X_DOMAIN: &[u8] = b"TALLYSTICK-V01-KEY-X";
const A_DOMAIN: &[u8] = b"TALLYSTICK-V01-KEY-A";

/// H(W).
pub(crate) fn hash_name(name: &[u8]) -> G1 {
    G1::hash(NAME_DOMAIN, name)
}

pub struct SecretKey {
    seed: Seed,
    block_bytes: usize,
    a: Vec<Scalar>,
}

impl SecretKey {
    pub fn new(seed: Seed, block_bytes: usize) -> Self {
        let a = (0..block_bytes.div_ceil(SECTOR_BYTES)).map(|j| Scalar::derive(A_DOMAIN, &seed, j)).collect();
        Self { seed, block_bytes, a }
    }

    fn x(&self, column: usize) -> Scalar {
        Scalar::derive(X_DOMAIN, &self.seed, column)
    }

    pub fn public_key(&self, columns: usize) -> PublicKey {
        let u: Vec<G1> = self.a.par_iter().map(|&a| generator_times(a)).collect();
        let v = (0..columns).into_par_iter().map(|column| G2::from_secret(self.x(column))).collect();
        PublicKey { v, u: to_affine(&u), multiples: OnceLock::new() }
    }

    /// One tag for each name and column, column after column. Block i of each column has name i; a column that ends
    /// early is continued with zeros.
    pub fn tag(&self, names: &[&[u8]], columns: &[(usize, &[u8])]) -> Vec<[u8; G1_BYTES]> {
        let a: Vec<[u64; 4]> = self.a.iter().map(|a| limbs(&a.encode())).collect();
        let hashes: Vec<G1> = names.par_iter().map(|name| hash_name(name)).collect();
        let tags = columns.par_iter().flat_map(|&(column, data)| {
            let (x, a) = (self.x(column), &a);
            hashes.par_iter().enumerate().with_max_len(8).map(move |(index, &hash)| {
                let rest = data.get(index * self.block_bytes..).unwrap_or_default();
                let block = &rest[..rest.len().min(self.block_bytes)];
                let mut sum = WideSum::default();
                for (j, a) in a.iter().enumerate() {
                    sum.add_product(a, &sector(block, j));
                }
                compress(&((hash + generator_times(sum.reduce())) * x).affine())
            })
        });
        tags.collect()
    }
}

pub struct PublicKey {
    pub(crate) v: Vec<G2>,
    u: Vec<Affine>,
    multiples: OnceLock<Multiples>,
}

impl PublicKey {
    /// Reads what `encode` wrote, checking every point.
    pub fn decode(bytes: &[u8], columns: usize) -> Option<Self> {
        let (v, u) = bytes.split_at_checked(columns.checked_mul(G2_BYTES)?)?;
        let (u @ [_, ..], []) = u.as_chunks() else { return None };
        Some(Self {
            v: v.as_chunks().0.par_iter().map(G2::decode).collect::<Option<_>>()?,
            u: u.par_iter().map(decode_affine).collect::<Option<_>>()?,
            multiples: OnceLock::new(),
        })
    }

    /// Each column's v, then each u_j, compressed.
    pub fn encode(&self) -> Vec<u8> {
        self.v.iter().flat_map(G2::encode).chain(self.u.iter().flat_map(compress)).collect()
    }

    pub fn columns(&self) -> usize {
        self.v.len()
    }

    pub fn sectors(&self) -> usize {
        self.u.len()
    }

    /// Announces `count` calls of `combine`. Enough of them pay for a table, which the key then keeps.
    pub(crate) fn expect_sums(&self, count: usize) {
        // Not `get_or_init`: a thread that waits inside it for parallel work could pick up a task that enters it again.
        if count >= 6 && self.multiples.get().is_none() {
            let _ = self.multiples.set(Multiples::new(&self.u));
        }
    }

    /// The sum of u_j times `factors[j]`.
    pub(crate) fn combine(&self, factors: &[Scalar]) -> G1 {
        let factors: Vec<_> = factors.iter().map(|factor| factor.encode()).collect();
        match self.multiples.get() {
            Some(multiples) => multiples.weighted_sum(&factors),
            None => weighted_sum(&self.u, &factors),
        }
    }
}
