//! Verification. A proof holds if R · e(γσ − ςw, g) · e(−γ Σ ν_i H(W_i) − Σ μ_j u_j, v) is one; call that value its
//! residue. A batch multiplies the residues, each raised to a random weight δ.

use std::collections::HashMap;
use std::ops::Range;

use rayon::prelude::*;

use crate::Seed;
use crate::curve::{G1, G2, Gt, Miller, to_affine};
use crate::keys::{PublicKey, hash_name};
use crate::proof::{BLIND, Proof};
use crate::scalar::{Scalar, WEIGHT_BYTES};
use crate::sums::weighted_sum;

const DELTA_DOMAIN: &[u8] = b"TALLYSTICK-V01-BATCH";

/// The challenged blocks' names and weights. Any number of claims may share one.
pub struct Sample<'a> {
    pub names: Vec<&'a [u8]>,
    pub weights: &'a [[u8; WEIGHT_BYTES]],
}

impl Sample<'_> {
    fn hash_sum(&self) -> G1 {
        let hashes: Vec<G1> = self.names.par_iter().with_max_len(8).map(|name| hash_name(name)).collect();
        weighted_sum(&to_affine(&hashes), self.weights)
    }
}

/// That `proof` answers `samples[sample]` for one column of a key.
pub struct Claim<'a> {
    pub key: &'a PublicKey,
    pub column: usize,
    pub sample: usize,
    pub context: &'a [u8],
    pub proof: &'a [u8],
}

/// One proof's terms, raised to its δ. They are computed once, however often the batch is split.
struct Terms {
    claim: usize,
    r: Gt,
    with_g: G1,
    hashes: G1,
    mu: Vec<Scalar>,
}

impl Terms {
    fn new(claim: usize, proof: Proof, hash_sum: G1, delta: u128) -> Self {
        let weight = Scalar::reduce(&delta.to_le_bytes());
        Self {
            claim,
            r: proof.r.power(delta),
            with_g: proof.sigma * (proof.gamma * weight) + -(*BLIND * (proof.varsigma * weight)),
            hashes: hash_sum * (proof.gamma * weight),
            mu: proof.mu.into_iter().map(|mu| mu * weight).collect(),
        }
    }
}

/// A product of residues, short of the pairing with g and the final exponentiation.
#[derive(Clone, Copy, Default)]
struct Product {
    r: Gt,
    with_g: G1,
    with_v: Miller,
}

impl Product {
    fn times(self, other: &Self) -> Self {
        Self { r: self.r.times(other.r), with_g: self.with_g + other.with_g, with_v: self.with_v.times(other.with_v) }
    }

    fn residue(self) -> Gt {
        self.with_v.times(Miller::new(self.with_g, &G2::generator())).finish().times(self.r)
    }
}

/// The proofs for one column of one key. Any run of them needs one sum over the u_j, and one pairing with v.
struct Group<'a> {
    key: &'a PublicKey,
    column: usize,
    members: Vec<Terms>,
}

impl Group<'_> {
    fn product(&self, range: Range<usize>) -> Product {
        let (mut product, mut hashes) = (Product::default(), G1::default());
        let mut mu = vec![Scalar::default(); self.key.sectors()];
        for terms in &self.members[range] {
            product.r = product.r.times(terms.r);
            product.with_g = product.with_g + terms.with_g;
            hashes = hashes + terms.hashes;
            mu.iter_mut().zip(&terms.mu).for_each(|(sum, &mu)| *sum = *sum + mu);
        }
        Product { with_v: Miller::new(-(hashes + self.key.combine(&mu)), &self.key.v[self.column]), ..product }
    }
}

/// The items of `range` whose residues are not one, with those residues. `residue` is that of the whole range.
fn bisect(range: Range<usize>, residue: Gt, of: &(impl Fn(Range<usize>) -> Gt + Sync)) -> Vec<(usize, Gt)> {
    if residue == Gt::default() {
        return Vec::new();
    }
    if range.len() == 1 {
        return vec![(range.start, residue)];
    }
    let middle = range.start + range.len() / 2;
    let left = of(range.start..middle);
    let right = residue.times(left.inverse());
    let halves = rayon::join(|| bisect(range.start..middle, left, of), || bisect(middle..range.end, right, of));
    [halves.0, halves.1].concat()
}

fn group<'a>(claims: &[Claim<'a>], terms: Vec<Terms>) -> Vec<Group<'a>> {
    let mut keys: HashMap<*const PublicKey, HashMap<usize, Group>> = HashMap::new();
    for terms in terms {
        let Claim { key, column, .. } = claims[terms.claim];
        let group = keys.entry(key).or_default().entry(column);
        group.or_insert_with(|| Group { key, column, members: Vec::new() }).members.push(terms);
    }
    let mut groups = Vec::new();
    for columns in keys.into_values() {
        let count = columns.len();
        columns.values().take(1).for_each(|group| group.key.expect_sums(count));
        groups.extend(columns.into_values());
    }
    groups
}

/// Whether each claim holds. `seed` must be fresh, and unknown to whoever made the proofs.
pub fn verify(samples: &[Sample], claims: &[Claim], seed: &Seed) -> Vec<bool> {
    let hash_sums: Vec<G1> = samples.par_iter().map(Sample::hash_sum).collect();
    let terms = claims.par_iter().enumerate().filter_map(|(index, claim)| {
        let proof = Proof::decode(claim.proof, claim.key, claim.column, claim.context)?;
        let random = u128::from_le_bytes(Scalar::derive(DELTA_DOMAIN, seed, index).encode().as_chunks().0[0]);
        // A lone equation has no other to cancel against.
        let delta = if claims.len() == 1 { 1 } else { random.max(1) };
        Some(Terms::new(index, proof, hash_sums[claim.sample], delta))
    });
    let groups = group(claims, terms.collect());
    let products: Vec<Product> = groups.par_iter().map(|group| group.product(0..group.members.len())).collect();

    let of_groups = |range: Range<usize>| products[range].iter().fold(Product::default(), Product::times).residue();
    let failed = bisect(0..groups.len(), of_groups(0..groups.len()), &of_groups);
    let invalid = failed.into_par_iter().flat_map_iter(|(index, residue)| {
        let group = &groups[index];
        let failed = bisect(0..group.members.len(), residue, &|range| group.product(range).residue());
        failed.into_iter().map(|(member, _)| group.members[member].claim)
    });

    let mut valid = vec![false; claims.len()];
    groups.iter().flat_map(|group| &group.members).for_each(|terms| valid[terms.claim] = true);
    invalid.collect::<Vec<_>>().into_iter().for_each(|claim| valid[claim] = false);
    valid
}
