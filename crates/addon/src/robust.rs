//! Bindings for the single-store scheme.

use napi::Result;
use napi::bindgen_prelude::{AsyncTask, Uint8Array, Uint32Array};
use napi_derive::napi;
use tallystick_sealing::cipher::Cipher;
use tallystick_sealing::robust::{self, Parity, SLOT_BYTES};

use crate::edge::{ensure, fixed, writable_one};
use crate::job::{Job, spawn};

/// Fills `order` with the key's permutation number `index`.
#[napi(catch_unwind)]
pub fn robust_permute(key: &[u8], index: u32, mut order: Uint32Array) -> Result<()> {
    let cipher = Cipher::new(&fixed("key", key)?);
    // SAFETY: the key has been copied, and the call holds no other buffer.
    robust::permute(&cipher, index, unsafe { order.as_mut() });
    Ok(())
}

/// Seals slots in place, as blocks from `first` on.
#[napi(catch_unwind, ts_return_type = "Promise<void>")]
pub fn robust_seal(key: &[u8], first: u32, mut slots: Uint8Array) -> Result<AsyncTask<Job<()>>> {
    let cipher = Cipher::new(&fixed("key", key)?);
    ensure(slots.len().is_multiple_of(SLOT_BYTES), "the buffer must hold whole slots")?;
    ensure(first as usize + slots.len() / SLOT_BYTES < u32::MAX as usize, "the block numbers are too large")?;
    Ok(spawn(move || writable_one(&mut slots, &[]).map(|slots| robust::seal(&cipher, first, slots))))
}

/// Opens slots in place, and gives the positions of those that are not authentic.
#[napi(catch_unwind, ts_return_type = "Promise<number[]>")]
pub fn robust_open(key: &[u8], indices: &[u32], mut slots: Uint8Array) -> Result<AsyncTask<Job<Vec<u32>>>> {
    let (cipher, indices) = (Cipher::new(&fixed("key", key)?), indices.to_vec());
    ensure(slots.len() == indices.len() * SLOT_BYTES, "there must be a slot for each index")?;
    Ok(spawn(move || Ok(robust::open(&cipher, &indices, writable_one(&mut slots, &[])?))))
}

/// Adds blocks to the parity of their groups.
#[napi(catch_unwind, ts_return_type = "Promise<void>")]
pub fn robust_add(
    mut parity: Uint8Array,
    places: Uint32Array,
    height: u8,
    slots: Uint8Array,
    groups: Uint32Array,
    columns: Uint8Array,
) -> Result<AsyncTask<Job<()>>> {
    ensure(slots.len() == groups.len() * SLOT_BYTES, "there must be a group for each slot")?;
    ensure(groups.len() == columns.len(), "there must be a column for each slot")?;
    Ok(spawn(move || {
        let parity = writable_one(&mut parity, &[&slots, &columns])?;
        Parity::new(parity, &places, height.into()).add(&slots, &groups, &columns);
        Ok(())
    }))
}

/// A group to finish: its undamaged parity rows, and the columns of its lost blocks.
#[napi(object)]
pub struct RobustGroup {
    pub group: u32,
    pub sound: Vec<u8>,
    pub columns: Vec<u8>,
}

/// Rebuilds what the groups have lost, and says whether all their spare parity agrees.
#[napi(catch_unwind, ts_return_type = "Promise<boolean>")]
pub fn robust_solve(
    mut parity: Uint8Array,
    places: Uint32Array,
    height: u8,
    groups: Vec<RobustGroup>,
) -> AsyncTask<Job<bool>> {
    spawn(move || {
        let mut parity = Parity::new(writable_one(&mut parity, &[])?, &places, height.into());
        Ok(groups.iter().all(|RobustGroup { group, sound, columns }| {
            parity.solve(*group, &sound.iter().map(|&row| row.into()).collect::<Vec<_>>(), columns)
        }))
    })
}
