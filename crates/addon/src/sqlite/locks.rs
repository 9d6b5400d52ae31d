//! Has SQLite take locks that belong to its own descriptors, and not to the process.
//!
//! A process loses its POSIX locks on a file when it closes any descriptor of that file, as it does when it stores a
//! folder that holds the catalog. Another process then takes itself for the last user and deletes the log, and what this
//! one commits afterwards is lost. Linux's open file description locks survive that. They conflict with the older kind,
//! so other programs that use the catalog are kept out as before.
//!
//! Connections in one process share a read lock, taken through the first one's descriptor, which SQLite keeps open for
//! as long as any of them holds a lock. If that connection is not the last to close, the log's file stays behind.

use std::ffi::{c_int, c_void};
use std::io;
use std::sync::Once;

use rusqlite::ffi;

/// Stands in for `fcntl`. On 64-bit Linux, a variadic call passes its integers and pointers as a plain call does.
unsafe extern "C" fn fcntl(file: c_int, command: c_int, argument: *mut c_void) -> c_int {
    let replacement = match command {
        libc::F_GETLK => Some(libc::F_OFD_GETLK),
        libc::F_SETLK => Some(libc::F_OFD_SETLK),
        libc::F_SETLKW => Some(libc::F_OFD_SETLKW),
        _ => None,
    };
    if let Some(replacement) = replacement {
        // SAFETY: with these commands, the argument points to a `flock` on SQLite's stack.
        let result = unsafe {
            (&raw mut (*argument.cast::<libc::flock>()).l_pid).write(0);
            libc::fcntl(file, replacement, argument)
        };
        // A system without such locks refuses every one of them, so the two kinds are never mixed.
        if result != -1 || io::Error::last_os_error().raw_os_error() != Some(libc::EINVAL) {
            return result;
        }
    }
    // SAFETY: this is the call that SQLite asked for.
    unsafe { libc::fcntl(file, command, argument) }
}

/// Must come before any connection is opened.
pub fn install() {
    type Fcntl = unsafe extern "C" fn(c_int, c_int, *mut c_void) -> c_int;
    static INSTALLED: Once = Once::new();
    // SAFETY: the default VFS is static, no connection uses it yet, and SQLite casts the pointer back before a call.
    INSTALLED.call_once(|| unsafe {
        let vfs = ffi::sqlite3_vfs_find(std::ptr::null());
        if let Some(set) = vfs.as_ref().and_then(|vfs| vfs.xSetSystemCall) {
            set(vfs, c"fcntl".as_ptr(), Some(std::mem::transmute::<Fcntl, unsafe extern "C" fn()>(fcntl)));
        }
    });
}
