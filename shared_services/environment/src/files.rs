//! Reading files that a person may have saved, and writing files that survive a crash.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};
use zeroize::Zeroizing;

/// Reads UTF-8 or UTF-16, with or without a byte-order mark.
pub fn read_text(path: &Path) -> Result<String> {
    // The file may hold a password, so the buffer is zeroized.
    let bytes =
        Zeroizing::new(fs::read(path).with_context(|| format!("cannot read {}", path.display()))?);
    // Without a byte-order mark, UTF-16 is recognized by the zero byte in a first character that is
    // ASCII.
    let unmarked = match bytes.as_slice() {
        [0, _, ..] => UTF_16BE,
        [_, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    let (text, encoding, malformed) = unmarked.decode(&bytes);
    ensure!(
        !malformed,
        "{} is not valid {}: save it as UTF-8",
        path.display(),
        encoding.name()
    );
    Ok(text.into_owned())
}

/// Writes a file so that a crash leaves either the new contents or the old, and the new ones once
/// this has returned. `mode` gives its permission bits.
pub fn write_atomically(path: &Path, bytes: &[u8], mode: u32) -> Result<()> {
    let partial = path.with_added_extension("partial");
    let write = || {
        let mut file = File::options()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(mode)
            .open(&partial)?;
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(&partial, path)?;
        sync_parent(path)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

/// Creates a directory and its missing ancestors, so that a power cut does not undo it. `mode` gives
/// their permission bits.
pub fn create_directory(path: &Path, mode: u32) -> Result<()> {
    let missing: Vec<_> = path
        .ancestors()
        .take_while(|dir| !dir.as_os_str().is_empty() && !dir.exists())
        .collect();
    DirBuilder::new()
        .recursive(true)
        .mode(mode)
        .create(path)
        .and_then(|()| missing.into_iter().try_for_each(sync_parent))
        .with_context(|| format!("cannot create {}", path.display()))
}

/// Writes the directory that holds `path` to disk. Until then a power cut can undo the creation,
/// renaming or deletion of `path`, even if the file itself was synced.
pub fn sync_parent(path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|dir| !dir.as_os_str().is_empty());
    match File::open(parent.unwrap_or(Path::new(".")))?.sync_all() {
        // Some network file systems cannot sync a directory.
        Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
        outcome => outcome,
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn directories_are_created_with_their_ancestors() {
        let root = tempfile::tempdir().unwrap();
        let inner = root.path().join("outer/inner");
        for _ in 0..2 {
            create_directory(&inner, 0o700).unwrap();
        }
        let outer = fs::metadata(root.path().join("outer")).unwrap();
        assert_eq!(outer.permissions().mode() & 0o777, 0o700);
        write_atomically(&inner.join("file"), b"text", 0o600).unwrap();
        let error = create_directory(&inner.join("file/below"), 0o700).unwrap_err();
        assert!(error.to_string().starts_with("cannot create"));
    }

    #[test]
    fn the_parent_of_a_bare_name_is_the_working_directory() {
        sync_parent(Path::new("name")).unwrap();
        let error = sync_parent(Path::new("missing/name")).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::NotFound);
    }

    #[test]
    fn every_unicode_form_reads_the_same() {
        let text = "NAME: café\n";
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| {
            text.encode_utf16().flat_map(order).collect::<Vec<_>>()
        };
        let file = tempfile::NamedTempFile::new().unwrap();
        for text_as_saved in [text.to_owned(), format!("\u{feff}{text}")] {
            let little = utf16(&text_as_saved, u16::to_le_bytes);
            let big = utf16(&text_as_saved, u16::to_be_bytes);
            for bytes in [text_as_saved.into_bytes(), little, big] {
                fs::write(&file, bytes).unwrap();
                assert_eq!(read_text(file.path()).unwrap(), text);
            }
        }
        fs::write(&file, b"NAME: caf\xe9\n").unwrap();
        assert!(
            read_text(file.path())
                .unwrap_err()
                .to_string()
                .contains("not valid UTF-8")
        );
    }
}
