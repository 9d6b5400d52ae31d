//! The process: its limits, and its end.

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

/// How many files the process may have open, or infinity.
#[napi]
pub fn open_files_limit() -> f64 {
    #[cfg(unix)]
    {
        let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: the call writes one `rlimit`, and is given one.
        if unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &raw mut limit) } == 0 {
            return limit.rlim_cur as f64;
        }
    }
    f64::INFINITY
}
