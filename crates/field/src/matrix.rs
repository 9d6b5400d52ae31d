//! Matrices over GF(2^8), applied to byte slices.

use crate::kernel::product::Prepared;
use crate::{Level, gf_inv, gf_mul};

/// The bytes of each output that `gives` computes and compares at a time.
const COMPARE_BYTES: usize = 4 << 10;

/// A linear map from `inputs` slices to `outputs` slices, byte by byte.
#[derive(Clone, Debug)]
pub struct Matrix {
    outputs: usize,
    inputs: usize,
    coefficients: Vec<u8>,
    prepared: Prepared,
}

impl Matrix {
    /// `coefficients` has a row of `inputs` bytes for each output.
    pub fn new(outputs: usize, inputs: usize, coefficients: &[u8]) -> Self {
        assert_eq!(coefficients.len(), outputs * inputs, "wrong number of coefficients");
        let prepared = Prepared::new(Level::current(), outputs, inputs, |row, i| coefficients[row * inputs + i]);
        Self { outputs, inputs, coefficients: coefficients.to_vec(), prepared }
    }

    pub fn outputs(&self) -> usize {
        self.outputs
    }

    pub fn inputs(&self) -> usize {
        self.inputs
    }

    /// The coefficients, row by row.
    pub fn coefficients(&self) -> &[u8] {
        &self.coefficients
    }

    /// Overwrites the outputs with the product.
    pub fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        self.prepared.apply(inputs, outputs, false);
    }

    /// `apply`, on a part of slices whose whole length is `whole`.
    pub fn apply_to_part(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]], whole: usize) {
        self.prepared.write(inputs, outputs, self.prepared.overwriting(whole));
    }

    /// Adds the product to the outputs.
    pub fn apply_add(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        self.prepared.apply(inputs, outputs, true);
    }

    /// Whether `apply` would leave the outputs as they are.
    pub fn gives(&self, inputs: &[&[u8]], outputs: &[&[u8]]) -> bool {
        let length = outputs.first().or(inputs.first()).map_or(0, |slice| slice.len());
        assert!(inputs.iter().chain(outputs).all(|slice| slice.len() == length), "slices of unequal length");
        let mut scratch = vec![0; outputs.len() * length.min(COMPARE_BYTES)];
        (0..length).step_by(COMPARE_BYTES).all(|at| {
            let count = COMPARE_BYTES.min(length - at);
            let mut products: Vec<&mut [u8]> = scratch.chunks_mut(count).take(outputs.len()).collect();
            self.apply(&inputs.iter().map(|input| &input[at..at + count]).collect::<Vec<_>>(), &mut products);
            products.iter().zip(outputs).all(|(product, output)| **product == output[at..at + count])
        })
    }

    /// The inverse, by Gauss-Jordan elimination, if the matrix is square and has one.
    pub fn invert(&self) -> Option<Self> {
        let size = self.inputs;
        if self.outputs != size {
            return None;
        }
        let mut rows = vec![vec![0; 2 * size]; size];
        for (index, row) in rows.iter_mut().enumerate() {
            row[..size].copy_from_slice(&self.coefficients[index * size..][..size]);
            row[size + index] = 1;
        }
        for column in 0..size {
            let found = (column..size).find(|&row| rows[row][column] != 0)?;
            rows.swap(column, found);
            let scale = gf_inv(rows[column][column]);
            let pivot: Vec<u8> = rows[column].iter().map(|&value| gf_mul(scale, value)).collect();
            for row in &mut rows {
                let factor = row[column];
                row.iter_mut().zip(&pivot).for_each(|(value, &other)| *value ^= gf_mul(factor, other));
            }
            rows[column] = pivot;
        }
        Some(Self::new(size, size, &rows.iter().flat_map(|row| &row[size..]).copied().collect::<Vec<_>>()))
    }
}
