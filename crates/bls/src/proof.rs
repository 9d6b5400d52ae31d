//! Making and reading proofs. The encoding is R, σ, each μ_j, and then ς if the proof is zero-knowledge.

use std::sync::LazyLock;

use rayon::prelude::*;

use crate::Seed;
use crate::curve::{G1, G1_BYTES, G2, GT_BYTES, Gt, Miller, compress, decompress};
use crate::keys::PublicKey;
use crate::scalar::{SCALAR_BYTES, Scalar, WEIGHT_BYTES, WideSum, limbs, sector};
use crate::sums::weighted_sum;

const BLIND_DOMAIN: &[u8] = b"TALLYSTICK-V01-BLIND-with-BLS12381G1_XMD:SHA-256_SSWU_RO_";
const GAMMA_DOMAIN: &[u8] = b"TALLYSTICK-V01-GAMMA";
const MASK_DOMAIN: &[u8] = b"TALLYSTICK-V01-MASK";

/// w, whose logarithm nobody knows.
pub(crate) static BLIND: LazyLock<G1> = LazyLock::new(|| G1::hash(BLIND_DOMAIN, b""));

/// `commitments` is the encoding of R and σ.
fn gamma(commitments: &[u8], v: &G2, zero_knowledge: bool, context: &[u8]) -> Scalar {
    Scalar::hash(GAMMA_DOMAIN, &[commitments, &v.encode(), &[u8::from(zero_knowledge)], context].concat())
}

/// The challenged blocks, each of `block_bytes`, with their tags and weights.
pub struct Sampled<'a> {
    pub blocks: &'a [u8],
    pub block_bytes: usize,
    pub tags: &'a [[u8; G1_BYTES]],
    pub weights: &'a [[u8; WEIGHT_BYTES]],
}

impl Sampled<'_> {
    /// For each j, the sum of ν_i m_ij.
    fn sector_sums(&self, sectors: usize) -> Vec<Scalar> {
        // So many sums stay in the first-level cache while the blocks stream past.
        const STRIPE: usize = 128;
        let mut sums = vec![WideSum::default(); sectors];
        sums.par_chunks_mut(STRIPE).enumerate().for_each(|(stripe, sums)| {
            for (block, weight) in self.blocks.chunks_exact(self.block_bytes).zip(self.weights) {
                let weight = limbs::<2>(weight);
                for (j, sum) in sums.iter_mut().enumerate() {
                    sum.add_product(&weight, &sector(block, stripe * STRIPE + j));
                }
            }
        });
        sums.iter().map(WideSum::reduce).collect()
    }
}

/// Gives `None` if a tag is not a point. `seed` must be fresh and secret: two proofs from one seed reveal the sums.
pub fn prove(
    key: &PublicKey,
    column: usize,
    sampled: &Sampled,
    context: &[u8],
    zero_knowledge: bool,
    seed: &Seed,
) -> Option<Vec<u8>> {
    let (v, sectors) = (&key.v[column], key.sectors());
    let tags: Vec<_> = sampled.tags.par_iter().map(decompress).collect::<Option<_>>()?;
    let mut sigma = weighted_sum(&tags, sampled.weights);

    let random = |index| Scalar::derive(MASK_DOMAIN, seed, index);
    let masks: Vec<Scalar> = (0..sectors).into_par_iter().map(random).collect();
    let (rho, rho_mask) = (random(sectors), random(sectors + 1));
    let mut r = Miller::new(key.combine(&masks), v);
    if zero_knowledge {
        sigma = sigma + *BLIND * rho;
        r = r.times(Miller::new(*BLIND * rho_mask, &G2::generator()));
    }

    let mut proof = [&r.finish().encode()[..], &compress(&sigma.affine())].concat();
    let gamma = gamma(&proof, v, zero_knowledge, context);
    for (mask, sum) in masks.into_iter().zip(sampled.sector_sums(sectors)) {
        proof.extend((mask + gamma * sum).encode());
    }
    if zero_knowledge {
        proof.extend((rho_mask + gamma * rho).encode());
    }
    Some(proof)
}

/// A proof whose elements are all well formed.
pub(crate) struct Proof {
    pub r: Gt,
    pub sigma: G1,
    pub mu: Vec<Scalar>,
    /// Zero in the masked form.
    pub varsigma: Scalar,
    pub gamma: Scalar,
}

impl Proof {
    pub fn decode(bytes: &[u8], key: &PublicKey, column: usize, context: &[u8]) -> Option<Self> {
        let (r, rest) = bytes.split_first_chunk::<GT_BYTES>()?;
        let (sigma, rest) = rest.split_first_chunk::<G1_BYTES>()?;
        let (scalars, []) = rest.as_chunks::<SCALAR_BYTES>() else { return None };
        let (mu, varsigma) = match scalars.split_at_checked(key.sectors())? {
            (mu, []) => (mu, None),
            (mu, [varsigma]) => (mu, Some(Scalar::decode(varsigma)?)),
            _ => return None,
        };
        Some(Self {
            r: Gt::decode(r)?,
            sigma: G1::decode(sigma)?,
            mu: mu.iter().map(Scalar::decode).collect::<Option<_>>()?,
            varsigma: varsigma.unwrap_or_default(),
            gamma: gamma(&bytes[..GT_BYTES + G1_BYTES], key.v.get(column)?, varsigma.is_some(), context),
        })
    }
}
