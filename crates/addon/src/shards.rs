//! Reed-Solomon on arrays of shards. A call on small shards lasts microseconds, so this takes no references to
//! JavaScript values and makes no objects.

use std::cell::RefCell;
use std::ptr;

use napi::bindgen_prelude::{AsyncTask, FromNapiValue, Uint8Array};
use napi::{Result, check_status, sys};
use napi_derive::napi;
use tallystick_field::{Matrix, ReedSolomon};

use crate::edge::{ensure, invalid, writable_one};
use crate::job::{Job, spawn};

const MAX_SHARDS: usize = 256;
const CACHED_PLANS: usize = 4;

/// The memory of an array of equally long `Uint8Array`s. Any JavaScript could free it, so it may be used only within
/// the call that received it, and no later argument may be of a type that has getters.
pub struct Shards {
    starts: Vec<*mut u8>,
    length: usize,
}

impl FromNapiValue for Shards {
    unsafe fn from_napi_value(env: sys::napi_env, array: sys::napi_value) -> Result<Self> {
        let mut count = 0;
        // SAFETY: Node gave `env` and `array` to this call, and checks the type of the value.
        check_status!(unsafe { sys::napi_get_array_length(env, array, &mut count) }, "shards must be an array")?;
        ensure(count as usize <= MAX_SHARDS, "too many shards")?;
        // Reading an element can run a getter, so all are read before any address is.
        let mut values = vec![ptr::null_mut(); count as usize];
        for (index, value) in (0..).zip(&mut values) {
            // SAFETY: as above.
            check_status!(unsafe { sys::napi_get_element(env, array, index, value) })?;
        }
        let mut shards = Self { starts: Vec::with_capacity(values.len()), length: 0 };
        for (index, value) in values.into_iter().enumerate() {
            let (mut kind, mut length, mut start) = (0, 0, ptr::null_mut());
            // SAFETY: as above. Node skips the results whose pointers are null.
            let status = unsafe {
                sys::napi_get_typedarray_info(
                    env,
                    value,
                    &mut kind,
                    &mut length,
                    &mut start,
                    ptr::null_mut(),
                    ptr::null_mut(),
                )
            };
            ensure(
                status == sys::Status::napi_ok && kind == sys::TypedarrayType::uint8_array,
                "a shard must be a Uint8Array",
            )?;
            if index > 0 && length != shards.length {
                return Err(invalid(format!(
                    "shards[{index}] has {length} bytes, but shards[0] has {}",
                    shards.length
                )));
            }
            // An empty or detached array may have no address.
            shards.starts.push(if length == 0 { ptr::dangling_mut() } else { start.cast() });
            shards.length = length;
        }
        Ok(shards)
    }
}

impl Shards {
    fn read(&self, indices: &[usize]) -> Vec<&[u8]> {
        // SAFETY: Node reported this memory during this call.
        indices.iter().map(|&index| unsafe { std::slice::from_raw_parts(self.starts[index], self.length) }).collect()
    }

    /// Refuses a number of shards that is not the plan's, and a target that overlaps any other shard.
    fn check(&self, plan: &Plan) -> Result<()> {
        ensure(self.starts.len() == plan.points.len(), "wrong number of shards")?;
        for &target in &plan.targets {
            let distance = |other: usize| self.starts[other].addr().abs_diff(self.starts[target].addr());
            if let Some(other) = (0..self.starts.len()).find(|&other| other != target && distance(other) < self.length)
            {
                return Err(invalid(format!("shards[{target}] is to be written, but overlaps shards[{other}]")));
            }
        }
        Ok(())
    }
}

/// How to fill the shards that `wanted` marks, from the first `data` of the others.
struct Plan {
    points: Vec<u8>,
    wanted: Vec<u8>,
    sources: Vec<usize>,
    targets: Vec<usize>,
    matrix: Matrix,
}

impl Plan {
    fn new(data: usize, points: &[u8], wanted: &[u8]) -> Result<Self> {
        ensure(wanted.len() == points.len(), "each shard needs one mark")?;
        let code = ReedSolomon::new(data, points.len().saturating_sub(data), Some(points)).map_err(invalid)?;
        let (targets, mut sources): (Vec<usize>, Vec<usize>) = (0..wanted.len()).partition(|&index| wanted[index] != 0);
        sources.truncate(data);
        let matrix = code.decoder(&sources, &targets).map_err(invalid)?;
        Ok(Self { points: points.to_vec(), wanted: wanted.to_vec(), sources, targets, matrix })
    }
}

/// Plans are kept here and not in JavaScript objects, whose native memory is freed only between turns of the event loop.
fn with_plan<T>(data: u32, points: &[u8], wanted: &[u8], work: impl FnOnce(&Plan) -> Result<T>) -> Result<T> {
    thread_local!(static PLANS: RefCell<Vec<Plan>> = const { RefCell::new(Vec::new()) });
    PLANS.with_borrow_mut(|plans| {
        let fits = |plan: &Plan| plan.sources.len() == data as usize && plan.points == points && plan.wanted == wanted;
        if let Some(index) = plans.iter().position(fits) {
            plans[..=index].rotate_right(1);
        } else {
            plans.insert(0, Plan::new(data as usize, points, wanted)?);
            plans.truncate(CACHED_PLANS);
        }
        work(&plans[0])
    })
}

/// Fills the shards that `wanted` marks with a non-zero byte, from the first `data` of the others.
#[napi(catch_unwind)]
pub fn fill_shards(
    #[napi(ts_arg_type = "Uint8Array[]")] shards: Shards,
    data: u32,
    points: &[u8],
    wanted: &[u8],
) -> Result<()> {
    with_plan(data, points, wanted, |plan| {
        shards.check(plan)?;
        // SAFETY: Node reported this memory during this call, and no target overlaps another shard.
        let write = |&index: &usize| unsafe { std::slice::from_raw_parts_mut(shards.starts[index], shards.length) };
        plan.matrix.apply(&shards.read(&plan.sources), &mut plan.targets.iter().map(write).collect::<Vec<_>>());
        Ok(())
    })
}

/// Throws as `fillShards` would, and writes nothing.
#[napi(catch_unwind)]
pub fn check_shards(
    #[napi(ts_arg_type = "Uint8Array[]")] shards: Shards,
    data: u32,
    points: &[u8],
    wanted: &[u8],
) -> Result<()> {
    with_plan(data, points, wanted, |plan| shards.check(plan))
}

/// Whether `fillShards` would change nothing.
#[napi(catch_unwind)]
pub fn shards_agree(
    #[napi(ts_arg_type = "Uint8Array[]")] shards: Shards,
    data: u32,
    points: &[u8],
    wanted: &[u8],
) -> Result<bool> {
    ensure(shards.starts.len() == points.len(), "wrong number of shards")?;
    with_plan(data, points, wanted, |plan| {
        Ok(plan.matrix.gives(&shards.read(&plan.sources), &shards.read(&plan.targets)))
    })
}

/// `fillShards` off the event loop. `packed` holds the sources and then the targets, and no user code may reach it.
#[napi(catch_unwind, ts_return_type = "Promise<void>")]
pub fn fill_packed(mut packed: Uint8Array, data: u32, points: &[u8], wanted: &[u8]) -> AsyncTask<Job<()>> {
    let (points, wanted) = (points.to_vec(), wanted.to_vec());
    spawn(move || {
        with_plan(data, &points, &wanted, |Plan { matrix, .. }| {
            let count = matrix.inputs() + matrix.outputs();
            ensure(!packed.is_empty() && packed.len().is_multiple_of(count), "shards must have equal lengths")?;
            let length = packed.len() / count;
            let (inputs, outputs) = writable_one(&mut packed, &[])?.split_at_mut(matrix.inputs() * length);
            matrix
                .apply(&inputs.chunks(length).collect::<Vec<_>>(), &mut outputs.chunks_mut(length).collect::<Vec<_>>());
            Ok(())
        })
    })
}
