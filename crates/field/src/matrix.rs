//! Matrices over GF(2^8), applied to byte slices.

use crate::{gf_inv, gf_mul};

/// A linear map from `inputs` slices to `outputs` slices, byte by byte.
#[derive(Clone, Debug)]
pub struct Matrix {
    outputs: usize,
    inputs: usize,
    coefficients: Vec<u8>,
}

impl Matrix {
    /// `coefficients` has a row of `inputs` bytes for each output.
    pub fn new(outputs: usize, inputs: usize, coefficients: &[u8]) -> Self {
        assert_eq!(coefficients.len(), outputs * inputs, "wrong number of coefficients");
        Self { outputs, inputs, coefficients: coefficients.to_vec() }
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
        outputs.iter_mut().for_each(|output| output.fill(0));
        self.apply_add(inputs, outputs);
    }

    /// Adds the product to the outputs.
    pub fn apply_add(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert_eq!((outputs.len(), inputs.len()), (self.outputs, self.inputs));
        for (row, output) in outputs.iter_mut().enumerate() {
            for (input, &c) in inputs.iter().zip(&self.coefficients[row * self.inputs..]) {
                assert_eq!(input.len(), output.len());
                output.iter_mut().zip(*input).for_each(|(o, &x)| *o ^= gf_mul(c, x));
            }
        }
    }

    /// Whether `apply` would leave the outputs as they are.
    pub fn gives(&self, inputs: &[&[u8]], outputs: &[&[u8]]) -> bool {
        let mut copies: Vec<Vec<u8>> = outputs.iter().map(|output| output.to_vec()).collect();
        self.apply(inputs, &mut copies.iter_mut().map(|copy| &mut copy[..]).collect::<Vec<_>>());
        copies == outputs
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
