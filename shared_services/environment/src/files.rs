//! Reading files that a person may have saved, and writing files that survive a crash.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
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

/// Writes a file so that a crash leaves either the new contents or the old. `mode` gives its
/// permission bits.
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
        fs::rename(&partial, path)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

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
