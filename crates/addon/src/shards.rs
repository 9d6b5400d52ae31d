//! Reed-Solomon. A call on small shards lasts microseconds, so they come as separate arguments, which Node hands over
//! far faster than the elements of an array. No getter can run during such a call.

use std::cell::RefCell;
use std::ptr::{dangling_mut, null_mut};
use std::sync::Arc;

use napi::bindgen_prelude::{AsyncTask, FromNapiValue, Function, FunctionCallContext, Uint8Array};
use napi::{Env, Result, sys};
use napi_derive::napi;
use smallvec::SmallVec;
use tallystick_field::{Matrix, ReedSolomon};

use crate::edge::{ensure, invalid, whole, writable_one};
use crate::job::{Job, spawn};
use crate::spread::apply_for_a_moment;

const CACHED_PLANS: usize = 4;

/// Something for each shard, on the stack unless the code is a wide one.
type Each<T> = SmallVec<[T; 24]>;

/// The memory of a `Uint8Array`. Any JavaScript could free it, so it may be used only within the call that received it.
struct View {
    start: *mut u8,
    length: usize,
}

impl FromNapiValue for View {
    unsafe fn from_napi_value(env: sys::napi_env, value: sys::napi_value) -> Result<Self> {
        let (mut kind, mut length, mut start) = (0, 0, null_mut());
        // SAFETY: Node gave `env` and `value` to this call. It checks the type, and skips the null results.
        let status = unsafe {
            sys::napi_get_typedarray_info(env, value, &mut kind, &mut length, &mut start, null_mut(), null_mut())
        };
        ensure(status == sys::Status::napi_ok && kind == sys::TypedarrayType::uint8_array, "expected a Uint8Array")?;
        // An empty or detached array may have no address.
        Ok(Self { start: if length == 0 { dangling_mut() } else { start.cast() }, length })
    }
}

impl View {
    fn bytes(&self) -> &[u8] {
        // SAFETY: Node reported this memory during this call.
        unsafe { std::slice::from_raw_parts(self.start, self.length) }
    }
}

/// The shards of one call: as many as the plan has, and equally long.
struct Shards<'a> {
    plan: &'a Plan,
    views: &'a [View],
}

impl<'a> Shards<'a> {
    fn new(plan: &'a Plan, views: &'a [View]) -> Result<Self> {
        ensure(views.len() == plan.points.len(), "wrong number of shards")?;
        let expected = views[0].length;
        match views.iter().enumerate().find(|(_, view)| view.length != expected) {
            Some((index, View { length, .. })) => {
                Err(invalid(format!("shards[{index}] has {length} bytes, but shards[0] has {expected}")))
            }
            None => Ok(Self { plan, views }),
        }
    }

    fn read(&self, indices: &[usize]) -> Each<&[u8]> {
        indices.iter().map(|&index| self.views[index].bytes()).collect()
    }

    fn check_overlap(&self) -> Result<()> {
        for &target in &self.plan.targets {
            let View { start, length } = self.views[target];
            let overlaps =
                |other: usize| other != target && self.views[other].start.addr().abs_diff(start.addr()) < length;
            if let Some(other) = (0..self.views.len()).find(|&other| overlaps(other)) {
                return Err(invalid(format!("shards[{target}] is to be written, but overlaps shards[{other}]")));
            }
        }
        Ok(())
    }

    /// Calls `work` on the sources and the targets.
    fn write<T>(&self, work: impl FnOnce(&[&[u8]], &mut [&mut [u8]]) -> T) -> Result<T> {
        self.check_overlap()?;
        let targets = self.plan.targets.iter().map(|&index| &self.views[index]);
        // SAFETY: Node reported this memory during this call, and no target overlaps another shard.
        let targets = targets.map(|view| unsafe { std::slice::from_raw_parts_mut(view.start, view.length) });
        Ok(work(&self.read(&self.plan.sources), &mut targets.collect::<Each<_>>()))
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
fn find_plan(data: u32, points: &[u8], wanted: &[u8]) -> Result<Arc<Plan>> {
    thread_local!(static PLANS: RefCell<Vec<Arc<Plan>>> = const { RefCell::new(Vec::new()) });
    PLANS.with_borrow_mut(|plans| {
        let fits =
            |plan: &Arc<Plan>| plan.sources.len() == data as usize && plan.points == points && plan.wanted == wanted;
        if let Some(index) = plans.iter().position(fits) {
            plans[..=index].rotate_right(1);
        } else {
            plans.insert(0, Arc::new(Plan::new(data as usize, points, wanted)?));
            plans.truncate(CACHED_PLANS);
        }
        Ok(Arc::clone(&plans[0]))
    })
}

/// Calls `work` on the arguments `(data, points, wanted, ...shards)`, which come after `skip` others.
fn with_shards<T>(call: &FunctionCallContext, skip: usize, work: impl FnOnce(Shards) -> Result<T>) -> Result<T> {
    let (data, points, wanted) = (call.get(skip)?, call.get::<View>(skip + 1)?, call.get::<View>(skip + 2)?);
    let mut views = Each::new();
    for index in skip + 3..call.length() {
        views.push(call.get(index)?);
    }
    let plan = find_plan(data, points.bytes(), wanted.bytes())?;
    work(Shards::new(&plan, &views)?)
}

/// A function that fills the shards that `wanted` marks with a non-zero byte, from the first `data` of the others.
#[napi(ts_return_type = "(data: number, points: Uint8Array, wanted: Uint8Array, ...shards: Uint8Array[]) => void")]
pub fn shard_filler(env: &Env) -> Result<Function<'_, (), ()>> {
    env.create_function_from_closure("fill", |call| {
        with_shards(&call, 0, |shards| shards.write(|sources, targets| shards.plan.matrix.apply(sources, targets)))
    })
}

/// A function that does the filler's work from `start` on, on all cores, for about a millisecond. It gives how far it got.
#[napi(ts_return_type = "(start: number, ...args: Parameters<ReturnType<typeof shardFiller>>) => number")]
pub fn shard_advancer(env: &Env) -> Result<Function<'_, (), f64>> {
    env.create_function_from_closure("advance", |call| {
        let start = whole("start", call.get(0)?)? as usize;
        with_shards(&call, 1, |shards| {
            ensure(start <= shards.views[0].length, "the start lies beyond the shards")?;
            shards.write(|sources, targets| apply_for_a_moment(&shards.plan.matrix, sources, targets, start) as f64)
        })
    })
}

/// A function that throws as the filler would, and writes nothing.
#[napi(ts_return_type = "ReturnType<typeof shardFiller>")]
pub fn shard_checker(env: &Env) -> Result<Function<'_, (), ()>> {
    env.create_function_from_closure("check", |call| with_shards(&call, 0, |shards| shards.check_overlap()))
}

/// A function that tells whether the filler would change nothing.
#[napi(ts_return_type = "(...args: Parameters<ReturnType<typeof shardFiller>>) => boolean")]
pub fn shard_verifier(env: &Env) -> Result<Function<'_, (), bool>> {
    env.create_function_from_closure("verify", |call| {
        with_shards(&call, 0, |shards| {
            let Plan { matrix, sources, targets, .. } = shards.plan;
            Ok(matrix.gives(&shards.read(sources), &shards.read(targets)))
        })
    })
}

/// Fills shards off the event loop. `packed` holds the sources and then the targets, and no user code may reach it.
#[napi(catch_unwind, ts_return_type = "Promise<void>")]
pub fn fill_packed(mut packed: Uint8Array, data: u32, points: &[u8], wanted: &[u8]) -> Result<AsyncTask<Job<()>>> {
    let plan = find_plan(data, points, wanted)?;
    let count = plan.sources.len() + plan.targets.len();
    ensure(!packed.is_empty() && packed.len().is_multiple_of(count), "shards must have equal lengths")?;
    Ok(spawn(move || {
        let length = packed.len() / count;
        let (inputs, outputs) = writable_one(&mut packed, &[])?.split_at_mut(plan.sources.len() * length);
        plan.matrix
            .apply(&inputs.chunks(length).collect::<Vec<_>>(), &mut outputs.chunks_mut(length).collect::<Vec<_>>());
        Ok(())
    }))
}
