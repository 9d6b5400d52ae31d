//! Windows, as far as the standard library goes: no owners, extended attributes, holes or hard links.

use std::borrow::Cow;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Seek, SeekFrom, Write};
use std::ops::Range;
use std::os::windows::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::node::{Kind, Node};

/// ERROR_ACCESS_DENIED, ERROR_SHARING_VIOLATION and ERROR_LOCK_VIOLATION.
const HELD_ERRORS: [i32; 3] = [5, 32, 33];
/// A virus scanner or an indexer holds a new file for a moment. The waits double, to 2.5 s in all.
const RENAME_WAITS: u32 = 8;

const FILE_WRITE_ATTRIBUTES: u32 = 0x100;
const FILE_FLAG_OPEN_REPARSE_POINT: u32 = 0x0020_0000;
const FILE_FLAG_BACKUP_SEMANTICS: u32 = 0x0200_0000;

pub fn path_of(bytes: &[u8]) -> Cow<'_, Path> {
    Cow::Owned(PathBuf::from(String::from_utf8_lossy(bytes).into_owned()))
}

/// Other names would lead out of the folder, or open a device or a stream.
pub fn is_plain_name(name: &[u8]) -> bool {
    let stem = name.split(|&byte| byte == b'.').next().unwrap_or_default().to_ascii_lowercase();
    let stem = stem.trim_ascii_end();
    // Windows counts the superscripts 1, 2 and 3 as digits.
    let port = stem.strip_prefix(b"com").or(stem.strip_prefix(b"lpt"));
    let is_port = matches!(port, Some([b'0'..=b'9'] | [0xc2, 0xb9 | 0xb2 | 0xb3]));
    let is_device = is_port || matches!(stem, b"con" | b"conin$" | b"conout$" | b"prn" | b"aux" | b"nul");
    !is_device && !name.iter().any(|byte| b"\\:".contains(byte)) && !name.ends_with(b".") && !name.ends_with(b" ")
}

pub fn identity(_: &Metadata) -> Option<(u64, u64)> {
    None
}

/// True also if that cannot be found out.
pub fn has_other_names(path: &Path, _: &Metadata) -> bool {
    let file = File::options().access_mode(0).custom_flags(FILE_FLAG_OPEN_REPARSE_POINT).open(path);
    !file.and_then(winapi_util::file::information).is_ok_and(|info| info.number_of_links() == 1)
}

pub fn describe(info: &Metadata) -> Node {
    let kind = if info.is_symlink() {
        Kind::Link
    } else if info.is_dir() {
        Kind::Folder
    } else {
        Kind::File
    };
    let time = filetime::FileTime::from_last_modification_time(info);
    let mode = if kind != Kind::File {
        0o755
    } else if info.permissions().readonly() {
        0o444
    } else {
        0o644
    };
    Node { kind, mode, modified: (time.unix_seconds(), time.nanoseconds()), ..Node::default() }
}

pub fn attributes(_: &Path) -> io::Result<Vec<(Vec<u8>, Vec<u8>)>> {
    Ok(Vec::new())
}

pub fn open_to_read(path: &Path) -> io::Result<File> {
    File::open(path)
}

pub fn may_have_holes(_: &Metadata) -> bool {
    false
}

pub fn next_data(_: &File, from: u64) -> Option<Range<u64>> {
    Some(from..u64::MAX)
}

pub fn write_at(mut file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    file.seek(SeekFrom::Start(offset))?;
    file.write_all(bytes)
}

pub fn create_file(path: &Path) -> io::Result<File> {
    File::create_new(path)
}

pub fn open_to_write(path: &Path) -> io::Result<File> {
    File::options().write(true).open(path)
}

pub fn create_folder(path: &Path) -> io::Result<()> {
    fs::create_dir(path)
}

pub fn unlock_folder(_: &Path, _: &Metadata) -> io::Result<()> {
    Ok(())
}

pub fn create_special(_: &Path, _: &Node) -> io::Result<()> {
    Err(io::Error::new(ErrorKind::Unsupported, "only files and folders are restored on this system"))
}

fn patiently(rename: impl Fn() -> io::Result<()>) -> io::Result<()> {
    for failures in 0..RENAME_WAITS {
        match rename() {
            Err(error) if error.raw_os_error().is_some_and(|code| HELD_ERRORS.contains(&code)) => {
                std::thread::sleep(Duration::from_millis(10 << failures));
            }
            result => return result,
        }
    }
    rename()
}

/// Says whether it changed anything. A link is left alone, since what it leads to may lie anywhere.
fn set_read_only(path: &Path, read_only: bool) -> io::Result<bool> {
    let info = path.symlink_metadata()?;
    let mut permissions = info.permissions();
    if !info.is_file() || permissions.readonly() == read_only {
        return Ok(false);
    }
    permissions.set_readonly(read_only);
    fs::set_permissions(path, permissions).map(|()| true)
}

pub fn rename_new(from: &Path, to: &Path) -> io::Result<()> {
    patiently(|| super::look_then_rename(from, to))
}

pub fn rename_over(from: &Path, to: &Path) -> io::Result<()> {
    // Windows replaces no file that is read-only. One with other names stays so, since they may lie outside the target.
    let is_alone = to.symlink_metadata().is_ok_and(|info| !has_other_names(to, &info));
    let unlocked = is_alone && set_read_only(to, false).unwrap_or(false);
    patiently(|| fs::rename(from, to)).inspect_err(|_| {
        if unlocked {
            let _ = set_read_only(to, true);
        }
    })?;
    // The rename is not written through. Syncing the file flushes the log that holds it.
    open_to_write(to).map_or(Ok(()), |file| file.sync_all())
}

/// It asks only for the right to change attributes, which a read-only file grants too.
pub(super) fn set_modified(path: &Path, time: filetime::FileTime) -> io::Result<()> {
    let flags = FILE_FLAG_OPEN_REPARSE_POINT | FILE_FLAG_BACKUP_SEMANTICS;
    let file = File::options().access_mode(FILE_WRITE_ATTRIBUTES).custom_flags(flags).open(path)?;
    filetime::set_file_handle_times(&file, None, Some(time))
}

pub fn as_restorable(node: Node) -> Node {
    Node { owner: (0, 0), attributes: Vec::new(), ..node }
}

pub fn set_attributes(path: &Path, node: &Node, _: bool) -> io::Result<()> {
    set_read_only(path, node.mode & 0o200 == 0).map(drop)
}
