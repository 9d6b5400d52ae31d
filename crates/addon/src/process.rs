//! Ending the process.

use std::ffi::c_int;

use napi_derive::napi;

unsafe extern "C" {
    safe fn _exit(code: c_int) -> !;
}

/// Ends the process without the C library's exit handlers, one of which waits for every thread of libuv's pool.
#[napi]
pub fn end_process(code: i32) {
    _exit(code)
}
