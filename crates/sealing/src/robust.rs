//! The single-store scheme's loops over bytes: secret orders, sealing, and Cauchy parity for scattered groups.
//!
//! Everything lies in slots: a block, then room for its tag. Arguments that do not fit together panic.

use tallystick_field::{Matrix, gf_inv};

use crate::cipher::{Cipher, Place, Purpose, TAG_BYTES};

pub const BLOCK_BYTES: usize = 4096;
pub const SLOT_BYTES: usize = BLOCK_BYTES + TAG_BYTES;

fn place(purpose: Purpose, index: u32) -> Place {
    Place { purpose, column: 0, index: index.into(), version: 0 }
}

/// Fills `order` with the key's permutation number `index`: Fisher-Yates from the front, on 64-bit draws.
pub fn permute(cipher: &Cipher, index: u32, order: &mut [u32]) {
    let mut draws = vec![0; 8 * order.len()];
    cipher.mask(place(Purpose::Sample, index), &mut draws);
    order.iter_mut().zip(0..).for_each(|(item, value)| *item = value);
    for (at, draw) in draws.as_chunks().0.iter().enumerate() {
        let offset = u64::from_le_bytes(*draw) % (order.len() - at) as u64;
        order.swap(at, at + offset as usize);
    }
}

/// Seals the slots as blocks `first`, `first + 1` and so on.
pub fn seal(cipher: &Cipher, first: u32, slots: &mut [u8]) {
    for (slot, index) in slots.chunks_exact_mut(SLOT_BYTES).zip(first..) {
        cipher.seal(place(Purpose::Block, index), slot);
    }
}

/// Opens each slot as the block of its index. Those that are not authentic are zeroed, and their positions returned.
pub fn open(cipher: &Cipher, indices: &[u32], slots: &mut [u8]) -> Vec<u32> {
    let mut damaged = Vec::new();
    for ((slot, &index), position) in slots.chunks_exact_mut(SLOT_BYTES).zip(indices).zip(0..) {
        if !cipher.open(place(Purpose::Block, index), slot) {
            slot.fill(0);
            damaged.push(position);
        }
    }
    damaged
}

/// The given rows and columns of the Cauchy matrix with `height` rows. Every square part of it has an inverse.
fn cauchy(height: usize, rows: &[usize], columns: &[u8]) -> Matrix {
    let point = |column: u8| u8::try_from(height + usize::from(column)).expect("the group is larger than the field");
    let entries = rows.iter().flat_map(|&row| columns.iter().map(move |&column| gf_inv(row as u8 ^ point(column))));
    Matrix::new(rows.len(), columns.len(), &entries.collect::<Vec<_>>())
}

/// The parity slots of many groups, each of which can be borrowed once.
pub struct Parity<'a> {
    slots: Vec<Option<&'a mut [u8]>>,
    /// For each group, the slots of its `height` rows.
    places: &'a [u32],
    height: usize,
}

impl<'a> Parity<'a> {
    pub fn new(slots: &'a mut [u8], places: &'a [u32], height: usize) -> Self {
        let slots = slots.chunks_exact_mut(SLOT_BYTES).map(|slot| Some(&mut slot[..BLOCK_BYTES])).collect();
        Self { slots, places, height }
    }

    fn take(&mut self, group: u32, rows: &[usize]) -> Vec<&'a mut [u8]> {
        let places = &self.places[group as usize * self.height..][..self.height];
        rows.iter().map(|&row| self.slots[places[row] as usize].take().expect("a slot is used twice")).collect()
    }

    /// Adds each block of `slots` to its group's parity, at its column. Adding a block again takes it out.
    pub fn add(mut self, slots: &[u8], groups: &[u32], columns: &[u8]) {
        let rows: Vec<usize> = (0..self.height).collect();
        let mut order: Vec<usize> = (0..groups.len()).collect();
        order.sort_by_key(|&at| groups[at]);
        // Parity is far larger than the cache, so a group is visited once. Most have the same columns as the last.
        let mut last = (Vec::new(), None);
        for members in order.chunk_by(|&a, &b| groups[a] == groups[b]) {
            let own: Vec<u8> = members.iter().map(|&at| columns[at]).collect();
            if own != last.0 {
                last = (own, None);
            }
            let matrix = last.1.get_or_insert_with(|| cauchy(self.height, &rows, &last.0));
            let blocks: Vec<&[u8]> = members.iter().map(|&at| &slots[at * SLOT_BYTES..][..BLOCK_BYTES]).collect();
            matrix.apply_add(&blocks, &mut self.take(groups[members[0]], &rows));
        }
    }

    /// Finishes a group to whose stored parity every surviving block has been added, with damaged rows begun at zero.
    ///
    /// The block of `columns[i]` replaces row `sound[i]`, and each damaged row becomes what it should have been.
    /// The sound rows that were not needed must cancel: the result says whether they did.
    pub fn solve(&mut self, group: u32, sound: &[usize], columns: &[u8]) -> bool {
        let (used, spare) = sound.split_at(columns.len());
        let others: Vec<usize> = (0..self.height).filter(|row| !used.contains(row)).collect();
        let (mut found, mut rest) = (self.take(group, used), self.take(group, &others));
        if !columns.is_empty() {
            let sums = found.concat();
            let inverse = cauchy(self.height, used, columns).invert().expect("a column is given twice");
            inverse.apply(&sums.chunks_exact(BLOCK_BYTES).collect::<Vec<_>>(), &mut found);
            let blocks: Vec<&[u8]> = found.iter().map(|block| &**block).collect();
            if !others.is_empty() {
                cauchy(self.height, &others, columns).apply_add(&blocks, &mut rest);
            }
        }
        others.iter().zip(&rest).all(|(row, bytes)| !spare.contains(row) || **bytes == [0; BLOCK_BYTES])
    }
}
