use std::borrow::Cow;
use std::ffi::{CString, OsStr};
use std::fs::{self, DirBuilder, File, Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::sync::LazyLock;

use crate::node::{Kind, Node};

static USER: LazyLock<(u32, u32)> =
    LazyLock::new(|| (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw()));

pub fn path_of(bytes: &[u8]) -> Cow<'_, Path> {
    Cow::Borrowed(Path::new(OsStr::from_bytes(bytes)))
}

/// Whether a name from a listing, which has no slash, is one file's name here.
pub fn is_plain_name(_: &[u8]) -> bool {
    true
}

/// Its disk and inode.
pub fn identity(info: &Metadata) -> Option<(u64, u64)> {
    Some((info.dev(), info.ino()))
}

pub fn has_other_names(_: &Path, info: &Metadata) -> bool {
    !info.is_dir() && info.nlink() > 1
}

/// A node with all that `stat` tells.
pub fn describe(info: &Metadata) -> Node {
    let found = info.file_type();
    let kinds = [
        (found.is_dir(), Kind::Folder),
        (found.is_symlink(), Kind::Link),
        (found.is_fifo(), Kind::Fifo),
        (found.is_socket(), Kind::Socket),
        (found.is_char_device(), Kind::CharacterDevice),
        (found.is_block_device(), Kind::BlockDevice),
    ];
    let kind = kinds.iter().find(|(is, _)| *is).map_or(Kind::File, |&(_, kind)| kind);
    let nanoseconds = |value: i64| value.clamp(0, 999_999_999) as u32;
    let modified = (info.mtime(), nanoseconds(info.mtime_nsec()));
    let node = Node { kind, mode: info.mode() & 0o7777, owner: (info.uid(), info.gid()), modified, ..Node::default() };
    if kind == Kind::Folder {
        return node;
    }
    let device = if matches!(kind, Kind::CharacterDevice | Kind::BlockDevice) { info.rdev() } else { 0 };
    let shared_on = (info.nlink() > 1).then(|| info.dev());
    Node { changed: (info.ctime(), nanoseconds(info.ctime_nsec())), inode: info.ino(), shared_on, device, ..node }
}

pub fn attributes(path: &Path) -> io::Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let names = match xattr::list(path) {
        Err(error) if error.kind() == ErrorKind::Unsupported || error.raw_os_error() == Some(libc::ENOTSUP) => {
            return Ok(Vec::new());
        }
        names => names?,
    };
    let mut all = Vec::new();
    for name in names {
        all.extend(xattr::get(path, &name)?.map(|value| (name.as_bytes().to_vec(), value)));
    }
    all.sort();
    Ok(all)
}

/// The file may since have become a pipe, whose opening would wait for ever, or a link, which must not be followed.
pub fn open_to_read(path: &Path) -> io::Result<File> {
    let open = |flags| File::options().read(true).custom_flags(libc::O_NOFOLLOW | flags).open(path);
    // A file server has a lease on the file, and that wait does end.
    open(libc::O_NONBLOCK).or_else(|error| if error.kind() == ErrorKind::WouldBlock { open(0) } else { Err(error) })
}

pub fn may_have_holes(info: &Metadata) -> bool {
    info.blocks().saturating_mul(512) < info.len()
}

/// The next run of data at or after `from`. `None` if only a hole follows.
pub fn next_data(file: &File, from: u64) -> Option<Range<u64>> {
    use rustix::fs::{SeekFrom, seek};
    match seek(file, SeekFrom::Data(from)) {
        Ok(start) => Some(start..seek(file, SeekFrom::Hole(start)).ok().filter(|&end| end > start).unwrap_or(u64::MAX)),
        Err(rustix::io::Errno::NXIO) => None,
        Err(_) => Some(from..u64::MAX),
    }
}

pub fn write_at(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    file.write_all_at(bytes, offset)
}

/// Whatever is made is private until it has its own mode.
pub fn create_file(path: &Path) -> io::Result<File> {
    File::options().write(true).create_new(true).mode(0o600).open(path)
}

pub fn open_to_write(path: &Path) -> io::Result<File> {
    File::options().write(true).custom_flags(libc::O_NOFOLLOW).open(path)
}

pub fn create_folder(path: &Path) -> io::Result<()> {
    DirBuilder::new().mode(0o700).create(path)
}

/// Lets a folder's owner add to it.
pub fn unlock_folder(path: &Path, info: &Metadata) -> io::Result<()> {
    if info.mode() & 0o700 == 0o700 {
        Ok(())
    } else {
        fs::set_permissions(path, Permissions::from_mode(info.mode() | 0o700))
    }
}

/// Makes a link, a pipe, a socket or a device.
pub fn create_special(path: &Path, node: &Node) -> io::Result<()> {
    let kind = match node.kind {
        Kind::Link => return std::os::unix::fs::symlink(OsStr::from_bytes(&node.target), path),
        Kind::Fifo => libc::S_IFIFO,
        Kind::Socket => libc::S_IFSOCK,
        Kind::CharacterDevice => libc::S_IFCHR,
        _ => libc::S_IFBLK,
    };
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: the path is a C string that outlives the call.
    let result = unsafe { libc::mknod(path.as_ptr(), kind | 0o600, node.device as libc::dev_t) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// A rename that replaces nothing.
pub fn rename_new(from: &Path, to: &Path) -> io::Result<()> {
    use rustix::fs::{CWD, RenameFlags, renameat_with};
    match renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE) {
        Ok(()) => Ok(()),
        Err(_) => super::look_then_rename(from, to),
    }
}

/// A rename that replaces a file.
pub fn rename_over(from: &Path, to: &Path) -> io::Result<()> {
    fs::rename(from, to)
}

pub(super) fn set_modified(path: &Path, time: filetime::FileTime) -> io::Result<()> {
    filetime::set_symlink_file_times(path, filetime::FileTime::now(), time)
}

/// What this user can make of a node. Only root gives files away, and nobody else gets another's setuid or setgid bit.
pub fn as_restorable(mut node: Node) -> Node {
    let (user, group) = *USER;
    if user != 0 {
        if !node.is_folder() {
            node.mode &=
                !(if node.owner.0 == user { 0 } else { 0o4000 } | if node.owner.1 == group { 0 } else { 0o2000 });
        }
        node.owner = (user, group);
        node.attributes.retain(|(name, _)| !name.starts_with(b"security.") && !name.starts_with(b"trusted."));
    }
    node
}

/// Gives a path its owner, extended attributes and mode, in that order, since each can undo the next. It does all that it
/// can, and gives the first failure. With `tidy`, attributes that the node lacks are removed.
pub fn set_attributes(path: &Path, node: &Node, tidy: bool) -> io::Result<()> {
    let mut result = Ok(());
    if USER.0 == 0 {
        result = std::os::unix::fs::lchown(path, Some(node.owner.0), Some(node.owner.1));
    }
    for name in if tidy { xattr::list(path).ok() } else { None }.into_iter().flatten() {
        if name != "security.selinux" && !node.attributes.iter().any(|(own, _)| own == name.as_bytes()) {
            result = result.and(xattr::remove(path, name));
        }
    }
    for (name, value) in &node.attributes {
        result = result.and(xattr::set(path, OsStr::from_bytes(name), value));
    }
    if node.kind == Kind::Link {
        result
    } else {
        result.and(fs::set_permissions(path, Permissions::from_mode(node.mode)))
    }
}
