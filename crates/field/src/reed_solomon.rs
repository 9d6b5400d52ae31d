//! Systematic Reed-Solomon codes. Shard j holds the value at point j of a polynomial of degree below m, so both
//! encoding and decoding are Lagrange interpolation, and no matrix has to be inverted.

use crate::{Error, Matrix, gf_inv, gf_mul};

/// A code of m data shards and k parity shards, any m of which give the rest.
#[derive(Clone, Debug)]
pub struct ReedSolomon {
    points: Vec<u8>,
    encoder: Matrix,
}

fn repeated(values: &[u8]) -> Option<usize> {
    let mut seen = [false; 256];
    values.iter().position(|&value| std::mem::replace(&mut seen[usize::from(value)], true))
}

/// The map from a polynomial's values at `known` points to its values at `wanted` points.
fn interpolation(known: &[u8], wanted: &[u8]) -> Matrix {
    let distances = |x: u8| known.iter().filter(|&&point| point != x).fold(1, |all, &point| gf_mul(all, x ^ point));
    let weights: Vec<u8> = known.iter().map(|&point| gf_inv(distances(point))).collect();
    let mut coefficients = Vec::with_capacity(wanted.len() * known.len());
    for &x in wanted {
        if known.contains(&x) {
            coefficients.extend(known.iter().map(|&point| u8::from(point == x)));
        } else {
            let all = distances(x);
            let basis = |(&point, &weight): (&u8, &u8)| gf_mul(gf_mul(all, weight), gf_inv(x ^ point));
            coefficients.extend(known.iter().zip(&weights).map(basis));
        }
    }
    Matrix::new(wanted.len(), known.len(), &coefficients)
}

impl ReedSolomon {
    /// `points` are m + k distinct bytes, by default 0, 1, 2 and so on.
    pub fn new(data: usize, parity: usize, points: Option<&[u8]>) -> Result<Self, Error> {
        let shards = data.saturating_add(parity);
        if data == 0 || shards > 256 {
            return Err(Error::Shape { data, parity });
        }
        let points = points.map_or_else(|| (0..=255).take(shards).collect(), <[u8]>::to_vec);
        if points.len() != shards {
            return Err(Error::PointCount { given: points.len(), needed: shards });
        }
        if let Some(index) = repeated(&points) {
            return Err(Error::RepeatedPoint(points[index]));
        }
        Ok(Self { encoder: interpolation(&points[..data], &points[data..]), points })
    }

    pub fn data_shards(&self) -> usize {
        self.encoder.inputs()
    }

    pub fn parity_shards(&self) -> usize {
        self.encoder.outputs()
    }

    /// The map from data shards to parity shards.
    pub fn encoder(&self) -> &Matrix {
        &self.encoder
    }

    pub fn encode(&self, data: &[&[u8]], parity: &mut [&mut [u8]]) {
        self.encoder.apply(data, parity);
    }

    /// The map from m distinct shards, in the order of `sources`, to any shards, in the order of `targets`.
    pub fn decoder(&self, sources: &[usize], targets: &[usize]) -> Result<Matrix, Error> {
        if sources.len() != self.data_shards() {
            return Err(Error::SourceCount { given: sources.len(), needed: self.data_shards() });
        }
        let known = self.points_of(sources)?;
        if let Some(index) = repeated(&known) {
            return Err(Error::RepeatedSource(sources[index]));
        }
        Ok(interpolation(&known, &self.points_of(targets)?))
    }

    fn points_of(&self, indices: &[usize]) -> Result<Vec<u8>, Error> {
        let shards = self.points.len();
        let point = |&index: &usize| self.points.get(index).copied().ok_or(Error::NoSuchShard { index, shards });
        indices.iter().map(point).collect()
    }
}
